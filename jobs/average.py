"""spark-submit jobs/average.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("average")
