"""From verified matches to poses and points: one module for each step of the paper."""
