"""The stage `pairs`."""
