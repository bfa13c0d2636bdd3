"""One HTML page that accounts for what was borrowed. Each of its parts is in `sections`."""
