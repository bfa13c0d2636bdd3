"""Data sets as arrays with a first axis of trials, and the linear algebra on them."""
