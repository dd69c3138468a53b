"""What the sites agree on: columns, categories and labels."""
