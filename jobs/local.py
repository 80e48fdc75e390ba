"""spark-submit jobs/local.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("local")
