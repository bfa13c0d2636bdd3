"""A prior on one quantity, as a mixture of a few normal, beta or gamma distributions.

    p(x) = Σₖ wₖ pₖ(x)

Such a mixture can approximate any prior, and is short enough to print in a protocol. `mixture_em`
fits one to draws. The JSON format is that of the R package RBesT, so a prior can pass between the
two.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.optimize import elementwise

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import check_choice, check_number, listing
from bambi_ppdcpp.posterior.mixture_em import COMPONENT_FAMILIES, ComponentFamily, fit_mixture

MIN_DISTINCT_DRAWS = 10


@dataclass(frozen=True, init=False, repr=False)
class MixturePrior:
    """A mixture of normal, beta or gamma distributions: a prior that a protocol can print.

    It is immutable, and equal to any mixture with the same values. Like a frozen SciPy
    distribution, it can be a design prior in the `scenarios` of `planning.simulate`.

    Parameters
    ----------
    family : {"normal", "beta", "gamma"}
        Normal for a quantity on the link scale, beta for a risk, and gamma for a rate.
    weights : sequence of float
        The probability of each component. Weights that miss a sum of 1 only because they were
        rounded, to two decimals or more, are rescaled.
    mu, sigma : sequence of float
        The means and standard deviations of normal components.
    a, b : sequence of float
        The two shapes of beta components, or the shapes and the rates of gamma components.
    reference_sigma : float, optional
        For a normal mixture, the standard deviation of one observation. It is the default of
        `ess`, and the "sigma" of the JSON format.
    likelihood : {"poisson", "exp"}, optional
        For a gamma mixture, whether the data are counts, the default, or exponential times. It sets
        the unit of `ess`, and does not change the distribution.

    Attributes
    ----------
    family : str
    weights, mu, sigma, a, b : tuple of float
        The parameters that the family does not have are None.

    See Also
    --------
    MixturePrior.fit : Approximate draws by a mixture.
    MixturePrior.from_json : Read a mixture that RBesT wrote.

    Examples
    --------
    >>> from bambi_ppdcpp import MixturePrior
    >>> prior = MixturePrior("beta", [0.8, 0.2], a=[12, 2], b=[36, 2])
    >>> round(prior.mean(), 3), prior.ppf([0.025, 0.975]).round(2).tolist()
    (0.3, [0.13, 0.78])
    >>> MixturePrior.from_json(prior.to_json())
    MixturePrior('beta', [0.8, 0.2], a=[12.0, 2.0], b=[36.0, 2.0])
    """

    family: str
    weights: tuple[float, ...]
    mu: tuple[float, ...] | None
    sigma: tuple[float, ...] | None
    a: tuple[float, ...] | None
    b: tuple[float, ...] | None
    reference_sigma: float | None
    likelihood: str

    def __init__(
        self,
        family: str,
        weights: ArrayLike,
        *,
        mu: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        a: ArrayLike | None = None,
        b: ArrayLike | None = None,
        reference_sigma: float | None = None,
        likelihood: str | None = None,
    ) -> None:
        check_choice("family", family, COMPONENT_FAMILIES)
        components = COMPONENT_FAMILIES[family]
        weights = _checked_weights(weights)
        given = {"mu": mu, "sigma": sigma, "a": a, "b": b}
        parameters = _checked_parameters(family, given, len(weights))
        likelihood = components.likelihoods[0] if likelihood is None else likelihood
        check_choice("likelihood", likelihood, components.likelihoods)
        if reference_sigma is not None:
            reference_sigma = _checked_sigma("reference_sigma", reference_sigma, family)
        vars(self).update(family=family, weights=weights, **parameters)
        vars(self).update(reference_sigma=reference_sigma, likelihood=likelihood)

    def __repr__(self) -> str:
        arguments = [repr(self.family), repr(list(self.weights))]
        arguments += [f"{name}={list(getattr(self, name))}" for name in self._kind.parameter_names]
        if self.reference_sigma is not None:
            arguments.append(f"reference_sigma={self.reference_sigma}")
        if self.likelihood != self._kind.likelihoods[0]:
            arguments.append(f"likelihood={self.likelihood!r}")
        return f"MixturePrior({', '.join(arguments)})"

    @property
    def _kind(self) -> ComponentFamily:
        return COMPONENT_FAMILIES[self.family]

    @property
    def _table(self) -> Array:
        """The weights and the two parameters, (3, components), without components of weight 0."""
        rows = [self.weights, *(getattr(self, name) for name in self._kind.parameter_names)]
        return np.array(rows)[:, np.array(self.weights) > 0]

    @cached_property
    def _components(self) -> Any:
        return self._kind.distribution(self._table[1:])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_components"}

    @classmethod
    def fit(cls, draws: ArrayLike, family: str) -> "MixturePrior":
        """Approximate draws of one quantity by a mixture of one to four components.

        Parameters
        ----------
        draws : array_like or xarray.DataArray
            A vector, or an array of chains by draws. Their order does not matter.
        family : {"normal", "beta", "gamma"}

        Returns
        -------
        MixturePrior
            Its components are in order of decreasing weight.

        Notes
        -----
        Each number of components is fitted by EM, and the fit with the least
        −2 log L + 6 · parameters is chosen, as in RBesT. No random numbers are used. Tied draws are
        spread over the distance to their neighbours, so that no component shrinks to a point.

        Examples
        --------
        >>> import numpy as np
        >>> draws = np.random.default_rng(0).beta(10, 30, 4000)
        >>> prior = MixturePrior.fit(draws, "beta")
        >>> prior.weights, round(prior.mean(), 2)
        ((1.0,), 0.25)
        """
        check_choice("family", family, COMPONENT_FAMILIES)
        components = COMPONENT_FAMILIES[family]
        fit = fit_mixture(_checked_draws(draws, family), components)
        if fit is None:
            raise ValueError(
                f"No {family} mixture could be fitted, since `draws` vary too little or too much "
                "for floating-point arithmetic. Rescale them, or fit another family."
            )
        parameters: dict[str, Any] = dict(
            zip(components.parameter_names, fit.parameters, strict=True)
        )
        return cls(family, fit.weights, **parameters)

    def pdf(self, x: ArrayLike) -> Any:
        """The density at `x`."""
        return np.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> Any:
        """The log-density at `x`, which stays accurate where the density underflows."""
        by_component = self._components.logpdf(_column(x)) + np.log(self._table[0])
        with np.errstate(invalid="ignore"):  # if `x` is NaN
            return np.logaddexp.reduce(by_component, axis=-1)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value of at most `x`."""
        return np.minimum(self._components.cdf(_column(x)) @ self._table[0], 1)

    def sf(self, x: ArrayLike) -> Any:
        """The probability of a value above `x`."""
        return np.minimum(self._components.sf(_column(x)) @ self._table[0], 1)

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile at probability `q`. As in SciPy, it is NaN unless 0 ≤ q ≤ 1."""

        def excess(x: Array, q: Array) -> Array:
            return np.where(q < 0.5, self.cdf(x) - q, 1 - q - self.sf(x))

        # It lies between the quantiles of the components, or at one of them to within rounding.
        q = np.asarray(q, dtype=float)
        by_component = self._components.ppf(_column(q))
        low, high = by_component.min(axis=-1), by_component.max(axis=-1)
        with np.errstate(invalid="ignore"):
            root = elementwise.find_root(excess, (low, high), args=(q,)).x
        return np.where(excess(low, q) >= 0, low, np.where(excess(high, q) <= 0, high, root))[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random draws. `random_state` is a seed or a NumPy generator."""
        legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if legacy else np.random.default_rng(random_state)
        table = self._table
        chosen = rng.choice(table.shape[1], size=size, p=table[0])
        return self._kind.distribution(table[1:, chosen]).rvs(size=size, random_state=rng)

    def mean(self) -> float:
        """The mean."""
        return float(self._table[0] @ self._components.mean())

    def std(self) -> float:
        """The standard deviation."""
        between = (self._components.mean() - self.mean()) ** 2
        return float(np.sqrt(self._table[0] @ (self._components.var() + between)))

    def ess(self, sigma: float | None = None) -> float:
        """The effective sample size: the number of observations that the prior is worth.

        Parameters
        ----------
        sigma : float, optional
            The standard deviation of one observation. A normal mixture needs it, unless it has a
            `reference_sigma`, as one that was read from JSON may.

        Returns
        -------
        float
            Patients for a normal or a beta mixture. For a gamma mixture it is units of exposure, or
            events if `likelihood` is "exp".

        Notes
        -----
        This is the expected local-information ratio of Neuenschwander, Weber, Schmidli and O'Hagan
        (2020), the mean of −(log p)″(η) / i(η), where i is one observation's information. As for a
        model's `prior_ess`, η is on the link scale. One component is then worth σ² / sigma² if it
        is normal, a + b if beta, and b units of exposure or a events if gamma.

        RBesT differentiates with respect to the risk or the rate itself. That gives the same value
        for beta and Poisson-gamma mixtures whose shapes all exceed 1. It counts less for a shape of
        exactly 1, so that Beta(1, 1) is worth 0 and not 2, has no finite value for a shape below 1,
        and counts one event fewer for exponential times.

        The ratio is negative or infinite for some mixtures in which several components have shapes
        near or below 1. That raises a ValueError.

        Examples
        --------
        >>> MixturePrior("normal", [1], mu=[-50], sigma=[22]).ess(sigma=88)
        16.0
        """
        sigma = (
            self.reference_sigma if sigma is None else _checked_sigma("sigma", sigma, self.family)
        )
        if self.sigma is not None and sigma is None:
            raise ValueError(
                "The effective sample size of a normal mixture needs the standard deviation of one "
                "observation, as in ess(sigma=88)."
            )
        ratio = _information_ratio(self._kind, self._table, self.likelihood)
        if not ratio > 0:
            raise ValueError(
                "This mixture has no effective sample size: several components have shapes near or "
                "below 1, which makes the expected local-information ratio negative. Describe the "
                "prior by `std()` and `ppf()`, or merge those components."
            )
        return ratio * (sigma or 1) ** 2

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The mixture as text that RBesT's `read_mix_json` reads, with every digit.

        Parameters
        ----------
        path : str or path, optional
            A file to write the text to as well.
        """
        kind, size = self._kind, len(self.weights)
        meta: dict[str, Any] = {
            "dim": [3, size],
            "dimnames": [kind.json_rows, [f"comp{number + 1}" for number in range(size)]],
            "link": ["identity"],
            **({} if self.reference_sigma is None else {"sigma": [self.reference_sigma]}),
            "class": [kind.json_class, "mix"],
            "likelihood": [self.likelihood],
        }
        rows = [self.weights, *(getattr(self, name) for name in kind.parameter_names)]
        text = json.dumps({"meta": meta, "comp": rows})
        if path is not None:
            Path(path).write_text(text + "\n", encoding="utf-8")
        return text

    @classmethod
    def from_json(cls, source: str | os.PathLike[str]) -> "MixturePrior":
        """Read a mixture that `to_json` or RBesT's `write_mix_json` wrote.

        Parameters
        ----------
        source : str or path
            The JSON text, or the path of a file that holds it.

        Returns
        -------
        MixturePrior
            It keeps the file's reference scale and likelihood, but not the names of the components.
        """
        text = _read_text(source)
        try:
            return cls(**_json_arguments(json.loads(text)))
        except json.JSONDecodeError as error:
            raise ValueError(f"The mixture is not valid JSON: {error}.") from None
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The JSON does not hold a mixture that can be read. {error}"
            ) from None


def _column(x: ArrayLike) -> Array:
    """The values with a last axis of length 1, to broadcast against the components."""
    return np.asarray(x, dtype=float)[..., None]


def _information_ratio(kind: ComponentFamily, table: Array, likelihood: str) -> float:
    """The expected local-information ratio, with σ = 1 for normal data.

    With sₖ = (log pₖ)′, it is the weighted mean of the components' own ratios, less

        Σ_{j<k} ∫ wⱼpⱼ · wₖpₖ / p · (sⱼ − sₖ)² / i dη.
    """
    weights, first, second = table
    parameters = np.array([first - kind.origin(first), second])
    # Gauss–Legendre panels, fine near each component and ever wider in its tails.
    mean, variance = kind.link_moments(parameters)
    edges = np.unique(mean + np.sqrt(variance) * np.sinh(np.linspace(-12, 12, 481))[:, None])
    nodes, node_weights = special.roots_legendre(8)
    half_widths = np.diff(edges)[:, None] / 2
    eta = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()
    statistics = kind.statistics(eta)

    # Where i(η) vanishes at an end of the range, the integral is finite only if at most one of the
    # shapes that govern that end is 1 or less.
    component_ratios, log_information, shapes = {
        "normal": (1 / second**2, 0, []),
        "binomial": (first + second, statistics.sum(axis=0), [first, second]),
        "poisson": (second, eta, [first]),
        "exp": (first, 0, []),
    }[likelihood]
    if any(len(np.unique(shape[shape <= 1])) > 1 for shape in shapes):
        return -np.inf

    log_joint = kind.log_density(parameters, statistics) + np.log(weights)[:, None]
    log_membership = special.log_softmax(log_joint, axis=0)
    natural, slopes = kind.natural(parameters)[0], kind.slopes(eta)
    integrand = np.zeros_like(eta)
    for j, k in combinations(range(len(weights)), 2):
        with np.errstate(divide="ignore"):
            log_square = 2 * np.log(np.abs((natural[:, j] - natural[:, k]) @ slopes))
        integrand += np.exp(log_joint[j] + log_membership[k] + log_square - log_information)
    return float(weights @ component_ratios - integrand @ (half_widths * node_weights).ravel())


def _numbers(name: str, values: Any) -> tuple[float, ...]:
    """One finite number for each component."""
    array = np.atleast_1d(np.asarray(values, dtype=object))
    numeric = int | float | np.integer | np.floating
    if any(isinstance(value, bool) or not isinstance(value, numeric) for value in array):
        raise TypeError(f"`{name}` must be a list of numbers, one a component, not {values!r}.")
    numbers = tuple(float(value) for value in array)
    if not numbers or not np.all(np.isfinite(numbers)):
        raise ValueError(f"`{name}` must hold a finite number for each component, not {values!r}.")
    return numbers


def _checked_weights(values: Any) -> tuple[float, ...]:
    weights = _numbers("weights", values)
    if min(weights) < 0:
        raise ValueError(f"`weights` must not be negative, but they are {listing(weights)}.")
    total = sum(weights)
    if abs(total - 1) < 1e-12:  # rescaling again would change the last digits of a pasted `repr`
        return weights
    rounding = 0.005 if all(weight == round(weight, 2) for weight in weights) else 0.0005
    if abs(total - 1) > rounding * np.count_nonzero(weights) - 1e-12:
        raise ValueError(
            f"`weights` must sum to 1, but {listing(weights)} sum to {total:.6g}, which rounding "
            "does not explain. Check them, and if they are relative weights divide them by their "
            "sum."
        )
    return tuple(weight / total for weight in weights)


def _checked_parameters(family: str, given: Mapping[str, Any], size: int) -> dict[str, Any]:
    names = COMPONENT_FAMILIES[family].parameter_names
    present = [name for name, values in given.items() if values is not None]
    if set(present) != set(names):
        raise TypeError(
            f"A {family} mixture takes `{names[0]}` and `{names[1]}`, but was given "
            f"{listing(present) or 'neither'}."
        )
    parameters = {name: _numbers(name, given[name]) for name in names}
    for name, values in parameters.items():
        if len(values) != size:
            raise ValueError(
                f"`{name}` has length {len(values)} and `weights` has length {size}. Give one "
                "value for each component."
            )
        if name != "mu" and min(values) <= 0:
            raise ValueError(f"`{name}` must be positive, but it is {listing(values)}.")
    return {**given, **parameters}


def _checked_sigma(name: str, value: Any, family: str) -> float:
    if "sigma" not in COMPONENT_FAMILIES[family].parameter_names:
        raise ValueError(f"`{name}` is only for a normal mixture. Leave it out for a {family} one.")
    check_number(name, value, 0)
    return float(value)


def _checked_draws(draws: Any, family: str) -> Array:
    """The draws as a vector, if they are of one quantity and within the family's support."""
    try:
        values = np.asarray(draws, dtype=float)
    except (TypeError, ValueError, NotImplementedError):
        raise TypeError(
            "`draws` must be an array of numbers, such as idata.posterior['Intercept'], not this "
            f"{type(draws).__name__}."
        ) from None
    sizes = getattr(draws, "sizes", {})
    others = [dim for dim, size in sizes.items() if size > 1 and dim not in ("chain", "draw")]
    several_columns = len(getattr(draws, "columns", ())) > 1
    if len(others) > ("draw" not in sizes) or several_columns or np.squeeze(values).ndim > 2:
        raise ValueError(
            f"`draws` must be of one quantity, but their shape is {dict(sizes) or values.shape}. "
            "Select one level or one column."
        )
    low, high = COMPONENT_FAMILIES[family].support
    outside = values[~((low < values) & (values < high))]
    if outside.size:
        raise ValueError(
            f"A {family} mixture needs `draws` strictly between {low:g} and {high:g}, but "
            f"{outside.size} of them are not: {listing(outside)}. Remove any missing values, and "
            "use 'normal' on the link scale, 'beta' for a risk and 'gamma' for a rate."
        )
    distinct = len(np.unique(values))
    if distinct < MIN_DISTINCT_DRAWS:
        raise ValueError(
            f"`draws` must have at least {MIN_DISTINCT_DRAWS} distinct values, not {distinct}. "
            "Give a few thousand draws, without rounding them."
        )
    return values.ravel()


def _read_text(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"`source` must be JSON text or a path, not {type(source).__name__}.")
    if isinstance(source, str) and source.lstrip().startswith(("{", "[")):
        return source
    if not os.path.isfile(source):
        raise ValueError(f"{str(source)[:200]!r} is neither JSON text nor the path of a file.")
    return Path(source).read_text(encoding="utf-8-sig", errors="replace")


def _json_arguments(document: Any) -> dict[str, Any]:
    """The arguments of `MixturePrior`, from parsed JSON."""
    if not isinstance(document, dict) or not isinstance(document.get("meta"), dict):
        raise ValueError('It must have "meta" and "comp", as RBesT\'s write_mix_json writes them.')

    def entry(name: str) -> list[Any]:
        # R may write a vector of length 1 without brackets, and a missing entry as {}.
        value = document["meta"].get(name)
        return [] if value in (None, {}) else value if isinstance(value, list) else [value]

    def single(name: str) -> Any:
        if len(entry(name)) > 1:
            raise ValueError(f'"{name}" must be one value, not {entry(name)}.')
        return next(iter(entry(name)), None)

    classes = {kind.json_class: name for name, kind in COMPONENT_FAMILIES.items()}
    families = [name for json_class, name in classes.items() if json_class in entry("class")]
    if len(families) != 1:
        raise ValueError(f'"class" must name one of {listing(classes)}, not {entry("class")}.')
    kind = COMPONENT_FAMILIES[families[0]]
    if single("link") not in (None, "identity"):
        raise ValueError(
            f'Its "link" is {single("link")!r}, so its components are on another scale than the '
            "quantity that it describes. To read the components on their own scale, change the "
            'link to "identity".'
        )

    rows = document.get("comp")
    if not isinstance(rows, list) or len(rows) != 3:
        raise ValueError(f'"comp" must have the three rows {listing(kind.json_rows)}.')
    if entry("dimnames")[:1] not in ([], [list(kind.json_rows)]):
        raise ValueError(
            f'The rows in "dimnames" must be {listing(kind.json_rows)}, not {entry("dimnames")[0]}.'
        )
    size = len(_numbers("weights", rows[0]))
    if entry("dim") not in ([], [3, size]):
        raise ValueError(f'"dim" is {entry("dim")}, but "comp" has 3 rows of {size}.')
    return {
        "family": families[0],
        "weights": rows[0],
        **dict(zip(kind.parameter_names, rows[1:], strict=True)),
        "reference_sigma": single("sigma"),
        "likelihood": single("likelihood"),
    }
