"""One file for each outcome distribution, on arrays."""
