"""Every built-in family, with a SciPy distribution and simulated data to check it against."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

TRIALS = 12
INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "inverse": lambda eta: 1 / eta,
    "inverse_squared": lambda eta: eta**-0.5,
}


def logpdf(law, y):
    return law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)


@dataclass
class Zeros:
    """Zero with probability 1 - psi; otherwise `law`, which a hurdle keeps above zero."""

    law: Any
    psi: Any
    hurdle: bool

    def logpdf(self, y):
        own = np.exp(logpdf(self.law, y))
        if self.hurdle:
            own = np.where(y == 0, 0, own / self.law.sf(0))
        return np.log(self.psi * own + (1 - self.psi) * (y == 0))

    def sf(self, y):
        above = self.psi * self.law.sf(y) / (self.law.sf(0) if self.hurdle else 1)
        return np.where(y < 0, 1, above)

    def rvs(self, random_state):
        u = random_state.uniform(size=(2, *np.shape(self.law.mean())))
        return self.law.isf(u[0] * (self.law.sf(0) if self.hurdle else 1)) * (u[1] < self.psi)


def gamma(mu, v):
    return stats.gamma(v["alpha"], scale=mu / v["alpha"])


def negative_binomial(mu, v):
    return stats.nbinom(v["alpha"], v["alpha"] / (v["alpha"] + mu))


def lognormal(mu, v):
    return stats.lognorm(v["sigma"], scale=np.exp(mu))


# From the mean parameter and the other parameters' values to a distribution.
UNIVARIATE = {
    "asymmetriclaplace": lambda mu, v: stats.laplace_asymmetric(v["kappa"], mu, 1 / v["b"]),
    "bernoulli": lambda p, v: stats.bernoulli(p),
    "beta": lambda mu, v: stats.beta(mu * v["kappa"], (1 - mu) * v["kappa"]),
    "beta_binomial": lambda mu, v: stats.betabinom(TRIALS, mu * v["kappa"], (1 - mu) * v["kappa"]),
    "binomial": lambda p, v: stats.binom(TRIALS, p),
    "exgaussian": lambda mu, v: stats.exponnorm(v["nu"] / v["sigma"], mu, v["sigma"]),
    "exponential": lambda mu, v: stats.expon(scale=mu),
    "gamma": gamma,
    "gaussian": lambda mu, v: stats.norm(mu, v["sigma"]),
    "hurdle_gamma": lambda mu, v: Zeros(gamma(mu, v), v["psi"], True),
    "hurdle_lognormal": lambda mu, v: Zeros(lognormal(mu, v), v["psi"], True),
    "hurdle_negativebinomial": lambda mu, v: Zeros(negative_binomial(mu, v), v["psi"], True),
    "hurdle_poisson": lambda mu, v: Zeros(stats.poisson(mu), v["psi"], True),
    "laplace": lambda mu, v: stats.laplace(mu, v["b"]),
    "lognormal": lognormal,
    "negativebinomial": negative_binomial,
    "poisson": lambda mu, v: stats.poisson(mu),
    "t": lambda mu, v: stats.t(v["nu"], mu, v["sigma"]),
    "vonmises": lambda mu, v: stats.vonmises(v["kappa"], mu),
    "wald": lambda mu, v: stats.invgauss(mu / v["lam"], scale=v["lam"]),
    "weibull": lambda mu, v: stats.weibull_min(
        v["alpha"], scale=mu / special.gamma(1 + 1 / v["alpha"])
    ),
    "zero_inflated_binomial": lambda p, v: Zeros(stats.binom(TRIALS, p), v["psi"], False),
    "zero_inflated_negativebinomial": lambda mu, v: Zeros(
        negative_binomial(mu, v), v["psi"], False
    ),
    "zero_inflated_poisson": lambda mu, v: Zeros(stats.poisson(mu), v["psi"], False),
}
CATEGORIES = ("categorical", "cumulative", "sratio", "multinomial", "dirichlet_multinomial")
TRUTH = {"alpha": 2.0, "b": 1.0, "kappa": 2.0, "lam": 2.0, "nu": 4.0, "psi": 0.7, "sigma": 0.8}


def response(family):
    if "multinomial" in family:
        return "c(a, b, c)"
    return "p(y, n)" if family.endswith("binomial") and "negative" not in family else "y"


def simulate(family, n, rng, mean=0.6):
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, n), "n": TRIALS})
    if family in UNIVARIATE:
        return frame.assign(y=UNIVARIATE[family](np.full(n, mean), TRUTH).rvs(random_state=rng))
    p = [mean, 0.7 * (1 - mean), 0.3 * (1 - mean)]
    if "multinomial" in family:
        return frame.assign(**dict(zip("abc", rng.multinomial(TRIALS, p, n).T, strict=True)))
    levels = ["low", "mid", "high"]
    return frame.assign(y=pd.Categorical(rng.choice(levels, n, p=p), levels, ordered=True))


def category_logpmf(family, link, eta, values, frame):
    if family == "dirichlet_multinomial":
        return stats.dirichlet_multinomial.logpmf(frame[[*"abc"]].to_numpy(), np.exp(eta), TRIALS)
    if family in ("categorical", "multinomial"):
        p = special.softmax(np.c_[np.zeros(len(eta)), eta], axis=1)
    else:
        first, second = INVERSE_LINKS[link](values["threshold"] - eta).T
        below = second if family == "cumulative" else first + (1 - first) * second
        p = np.c_[first, below - first, 1 - below]
    if family == "multinomial":
        return stats.multinomial.logpmf(frame[[*"abc"]].to_numpy(), TRIALS, p)
    return np.log(p[np.arange(len(p)), frame["y"].cat.codes])
