"""spark-submit jobs/tracks.py WORKSPACE [options]"""

from sparkfsm.cli import job

job("tracks")
