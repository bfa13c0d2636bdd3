"""Exact operating characteristics of a trial with two binary arms and a fixed history.

Such a trial has finitely many outcomes, so they can be enumerated in place of being simulated.
`outcomes` analyses each possible outcome once. `enumeration` weights the results by their binomial
probabilities, and adds them up with the same tally as a simulation uses (`engine.tally`).
"""
