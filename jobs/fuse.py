"""spark-submit jobs/fuse.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("fuse")
