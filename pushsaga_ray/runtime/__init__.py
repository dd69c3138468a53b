"""Where it is trained: node actors, the driver, placement, transports and checkpoints."""
