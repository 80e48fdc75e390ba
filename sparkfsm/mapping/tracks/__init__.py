"""Track generation (paper 4.1)."""
