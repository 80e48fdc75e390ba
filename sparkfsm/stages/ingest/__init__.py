"""The user's files, as rows of tables."""
