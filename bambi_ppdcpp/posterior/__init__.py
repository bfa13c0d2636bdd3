"""Weighted posteriors on arrays, exact or by importance sampling, with no compilation."""
