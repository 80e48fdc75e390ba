"""Track generation (paper 4.1).

`routing` sends `matches` to tasks, each task does the `merging` by `union_find`, and `ownership` gives a track its
block.
"""
