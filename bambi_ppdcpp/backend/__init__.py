"""The only code that knows Bambi's internals, PyTensor, or which versions are installed."""
