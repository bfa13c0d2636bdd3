"""The built-in generators, which draw the data of a simulated trial (step 1 of `engine`).

`two_arm` and `survival` draw trials from parameters that the user states, and `columns` gives their
data the user's names. `like` redraws the outcomes of a real trial, with the help of `population`
(the true parameters), `true_estimand` (the estimand that they imply), `inverse_response` (from
outcomes back to data columns) and `interim` (the data at an interim analysis). `completion` draws
the rest of a trial that is under way. `base` holds what they all share. `engine.generate` calls
them, as it calls a generator that a user wrote.
"""
