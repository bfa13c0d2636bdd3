"""Simulated data sets on which to try the package. The docstrings' examples use them."""

import numpy as np
import pandas as pd

__all__ = ["vaccine_trial"]


def vaccine_trial(random_seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A simulated vaccine trial, and a simulated earlier one from the same population.

    No row describes a real person. Each trial has 80 infants, half of them vaccinated. The
    outcome `y` is weight gain in kilograms, `sex` is "F" or "M", `age` is in weeks, and `vaccine`
    is 0 or 1. The true effect of the vaccine is 0.3, and the residual SD is 0.8.

    Parameters
    ----------
    random_seed : int
        The seed of the simulation.

    Returns
    -------
    current, historical : pandas.DataFrame
        Each is marked with `attrs["simulated"] = True`.

    See Also
    --------
    PowerPriorModel : Analyse the current trial, borrowing from the historical one.

    Notes
    -----
    The outcome is y = 0.5 · male + 0.17 · age + 0.3 · vaccine + Normal(0, 0.8²).

    Examples
    --------
    >>> from bambi_ppdcpp import datasets
    >>> current, historical = datasets.vaccine_trial()
    >>> list(current.columns)
    ['y', 'sex', 'age', 'vaccine']
    """
    rng = np.random.default_rng(random_seed)

    def trial(n: int) -> pd.DataFrame:
        sex, age = rng.choice(["F", "M"], n), rng.integers(16, 29, n)
        vaccine = rng.permutation(np.arange(n) % 2)
        y = 0.5 * (sex == "M") + 0.17 * age + 0.3 * vaccine + rng.normal(0, 0.8, n)
        frame = pd.DataFrame({"y": y.round(2), "sex": sex, "age": age, "vaccine": vaccine})
        frame.attrs["simulated"] = True
        return frame

    return trial(80), trial(80)
