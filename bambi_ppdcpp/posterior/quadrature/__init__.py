"""Posteriors of two-arm models by quadrature, with no Monte Carlo error."""
