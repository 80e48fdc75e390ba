"""The workspace, its Delta tables, and how work is spread over Spark."""
