"""What a run stores: schemas, Delta tables, views, and the lock."""
