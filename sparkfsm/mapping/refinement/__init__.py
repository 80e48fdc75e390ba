"""Triangulation and bundle adjustment (paper 4.4). `registration` and `passes` are the entries."""
