"""What only Spark's JVM can reach: Hadoop's file systems, and Delta's log."""
