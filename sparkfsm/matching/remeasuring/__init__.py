"""Measures each observation again in its full photo, by least-squares matching of small windows."""
