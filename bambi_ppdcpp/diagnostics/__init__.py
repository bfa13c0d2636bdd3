"""The `borrowing` group, and the summaries, sensitivity analysis and plots built on it."""
