"""Generate trials, analyse them in batches, and tally the results."""
