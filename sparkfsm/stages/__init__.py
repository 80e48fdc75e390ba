"""The eleven jobs. Each reads tables, spreads the work, and writes tables."""
