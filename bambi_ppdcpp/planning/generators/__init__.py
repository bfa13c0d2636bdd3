"""Generators of simulated trials."""
