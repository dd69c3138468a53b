"""Ways to form P from the curvature that the nodes send."""
