"""spark-submit jobs/depth.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("depth")
