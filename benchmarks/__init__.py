"""Accuracy and speed beside COLMAP. `python -m benchmarks --help` lists the tables."""
