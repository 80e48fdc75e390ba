"""From files to pixels, cameras and masks."""
