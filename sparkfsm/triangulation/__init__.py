"""Triangulation (paper 4.4). `registration` is the entry."""
