"""Ways of borrowing, one to a file. Each turns the history into a prior."""
