"""The stage `ortho`."""
