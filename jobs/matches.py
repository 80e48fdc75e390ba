"""spark-submit jobs/matches.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("matches")
