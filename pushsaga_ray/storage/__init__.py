"""The run folder, its checkpoints, and migrations of older formats."""
