"""spark-submit jobs/adjust.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("adjust")
