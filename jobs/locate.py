"""spark-submit jobs/locate.py WORKSPACE PHOTOS [--format csv]"""

import sys

from sparkfsm.cli import main

sys.exit(main(["locate", *sys.argv[1:]]))
