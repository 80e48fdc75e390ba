"""Cameras, poses, tracks and points as arrays, and the geometry that relates them."""
