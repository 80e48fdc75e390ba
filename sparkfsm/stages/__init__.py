"""One module a stage: read tables, spread the work, write tables."""
