"""The quantity that a trial reports, such as a risk difference or a restricted mean.

`estimand` holds the user's definition, and puts it in words. `checks` matches that definition with
a model, and `standardisation` computes it from posterior draws, for one trial or a batch of them.
For a model that only NUTS can fit, `backend.expected_outcome` makes the predictions instead.
"""

from bambi_ppdcpp.estimands.estimand import Estimand

__all__ = ["Estimand"]
