"""From photo files to verified matches."""
