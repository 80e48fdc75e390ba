"""What is stale, the order of the stages, the summary, and the cause of a failure."""
