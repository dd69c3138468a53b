"""The driver: epochs, metrics and recovery."""
