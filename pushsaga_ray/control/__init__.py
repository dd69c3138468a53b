"""What the driver decides between rounds: steps, preconditioners, the guard and the end."""
