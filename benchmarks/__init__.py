"""Accuracy and speed beside COLMAP. `python -m benchmarks --help` lists the tables."""

import zlib  # noqa: F401  pycolmap exports a zlib of its own, and Pillow crashes if that is loaded first
