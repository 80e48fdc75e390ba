"""Readers and writers of other tools' files: COLMAP's, nerfstudio's, OpenDroneMap's, GeoTIFF, photos and video."""
