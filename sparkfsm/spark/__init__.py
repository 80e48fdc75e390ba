"""Spark itself: the session, the file systems, and array code on executors. It knows of no table."""
