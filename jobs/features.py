"""spark-submit jobs/features.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("features")
