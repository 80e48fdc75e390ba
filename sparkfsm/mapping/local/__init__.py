"""Local incremental SfM (paper 4.2). `reconstruction` is the entry."""
