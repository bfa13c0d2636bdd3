"""The ways of borrowing, one to a file."""
