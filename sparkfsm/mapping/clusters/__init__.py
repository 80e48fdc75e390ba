"""Camera clustering (paper 3.2): the camera graph, its division, and the expansion of the parts."""
