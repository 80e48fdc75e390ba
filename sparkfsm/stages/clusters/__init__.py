"""The stage `clusters`."""
