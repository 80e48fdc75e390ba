"""The stage `adjust`."""
