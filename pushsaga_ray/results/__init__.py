"""What a run leaves: its folder, the result object, plots and the report."""
