"""Spark itself: the session, remote file systems, Arrow rows, and array code on executors. It knows of no table."""
