"""Data sets as NumPy arrays, and the linear algebra on them.

Every array has a first axis of trials, so the same code analyses one real trial or thousands of
simulated ones. `rows` holds a data set, and `linear` holds least squares and row spaces.
"""
