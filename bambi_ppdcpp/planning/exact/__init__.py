"""Exact operating characteristics of a trial with two arms, no covariates and a fixed history.

A binary trial has finitely many outcomes. `outcomes` analyses each of them once, and `enumeration`
weights the results by their binomial probabilities. A normal trial with a known σ depends on two
sample means. `two_means` analyses any such pair, and `normal` integrates over them. Both add up
their results with the same tally as a simulation uses (`engine.tally`).
"""
