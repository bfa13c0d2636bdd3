"""Posteriors of two-arm binary trials by quadrature, with no Monte Carlo error.

`planning.exact` uses them to analyse every possible outcome of such a trial. `two_arms` integrates
over the two arms' linear predictors, and `history` gives the factor that historical controls add.
"""
