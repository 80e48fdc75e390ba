"""The stage `ingest`: from the user's files to captures, images, cameras and known poses."""
