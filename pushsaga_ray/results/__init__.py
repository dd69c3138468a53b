"""What a run returns: the result and its model."""
