"""A problem that the user states as one cost for each node, with no data set."""
