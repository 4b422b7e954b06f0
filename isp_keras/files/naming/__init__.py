"""What the names in a file mean: one way for columns, variables and attributes of every format."""
