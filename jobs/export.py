"""spark-submit jobs/export.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("export")
