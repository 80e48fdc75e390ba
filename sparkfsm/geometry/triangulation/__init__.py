"""Triangulation (paper 4.4), and poses from points. The entry is `registration.triangulate_and_register`."""
