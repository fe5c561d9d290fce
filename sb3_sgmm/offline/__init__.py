"""Learning from a log of a plant or a controller."""
