"""spark-submit jobs/ortho.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("ortho")
