"""Motion averaging (paper 4.3). `poses` is the entry."""
