"""Gives a model its place, scale and vertical from GPS, control points, scale bars and how the cameras were held."""
