"""spark-submit jobs/merge.py WORKSPACE WORKSPACE [WORKSPACE ...] OUT [options]"""

import sys

from sparkfsm.cli import main

sys.exit(main(["merge", *sys.argv[1:]]))
