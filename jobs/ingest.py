"""spark-submit jobs/ingest.py INPUT WORKSPACE [options]"""

from sparkfsm.cli import job

job("ingest")
