"""Reading time signals."""
