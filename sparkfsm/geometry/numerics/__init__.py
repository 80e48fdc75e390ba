"""Compiled kernels, sparse solves, graphs and ragged arrays. Nothing here knows of cameras."""
