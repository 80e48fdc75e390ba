"""spark-submit jobs/volume.py WORKSPACE AREAS [--base BASE] [--format csv]"""

import sys

from sparkfsm.cli import main

sys.exit(main(["volume", *sys.argv[1:]]))
