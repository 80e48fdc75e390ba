"""The workspace: its tables' schemas, Delta and Parquet, the lock, SQL views, and readers from rows to arrays."""
