"""spark-submit jobs/pairs.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("pairs")
