"""Bundle adjustment as a consensus of blocks."""
