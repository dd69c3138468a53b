"""The options: declaring them, checking what goes with what, and resolving them."""
