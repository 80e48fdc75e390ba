"""The stage `triangulate`."""
