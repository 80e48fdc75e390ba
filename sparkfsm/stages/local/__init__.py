"""The stage `local`."""
