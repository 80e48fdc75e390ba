"""spark-submit jobs/clusters.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("clusters")
