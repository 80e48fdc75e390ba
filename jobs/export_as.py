"""spark-submit jobs/export_as.py WORKSPACE OUT --format FORMAT"""

import sys

from sparkfsm.cli import main

sys.exit(main(["export", *sys.argv[1:]]))
