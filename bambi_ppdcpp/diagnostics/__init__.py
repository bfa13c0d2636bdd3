"""What is recorded about borrowing in a real analysis, and the checks that are made of it.

- `group` writes and reads a result's `borrowing` group, and `summary` tabulates it. `fingerprint`
  tells whether a result belongs to a model.
- `warnings` and `survival_warnings` hold the checks that run when a model is made.
- `sensitivity` varies the amount borrowed, using `sweep` and `tipping`.
- `study_estimates` computes the estimates of the forest plot.
"""
