"""The simulation engine, which takes batches of simulated trials through five steps.

1. `generate` calls the generator, and stacks the data frames of many trials.
2. `design_matrices` turns those frames into arrays whose first axis counts trials.
3. `analyse` applies each borrowing rule, and computes each trial's posterior.
4. `estimates` reduces each posterior to estimates, intervals and posterior probabilities.
5. `tally` applies the decision rules, and averages over trials.

Before step 1, `pilot` builds one model from a few trials, which fixes the coding and the priors.
`tasks` holds the loop over the five steps, and `workers` runs that loop in parallel.
"""
