"""spark-submit jobs/triangulate.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("triangulate")
