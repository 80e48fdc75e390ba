"""From a model's own frame to the map."""
