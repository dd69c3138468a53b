"""A block of nodes, the queries that it answers, and all blocks as one network."""
