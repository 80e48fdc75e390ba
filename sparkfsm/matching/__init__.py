"""From pixels to verified matches: features, pairs, nearest neighbours, and two-view geometry."""
