"""The built-in generators, which draw the data of a simulated trial (step 1 of `engine`).

`two_arm` and `survival` draw trials from parameters that the user states. `like` redraws the
outcomes of a real trial, with the help of `population` (the true parameters), `inverse_response`
(from outcomes back to data columns) and `interim` (the data at an interim analysis). `base` holds
what they all share. `engine.generate` calls them, as it calls a generator that a user wrote.
"""
