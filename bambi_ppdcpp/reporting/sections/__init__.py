"""The parts of the report, one to a file."""
