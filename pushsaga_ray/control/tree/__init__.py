"""Tree-SAGA. Its root decides from within the rounds, and the driver only schedules them."""
