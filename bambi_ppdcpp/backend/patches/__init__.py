"""Our corrections to Bambi and PyMC. Each file says which versions need it."""
