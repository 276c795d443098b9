"""Parameters: their ranges, their priors, and the coordinates in which they are fitted."""
