"""One file a format, and their table."""
