"""What is trained: linear models, the two-layer network and torch modules."""
