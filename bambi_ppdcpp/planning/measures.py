"""From a batch of posteriors to estimates, and to the probability of each criterion."""

from collections.abc import Callable

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.planning.findings import Findings, Question
from bambi_ppdcpp.planning.naming import NamedDraws, Names
from bambi_ppdcpp.planning.success import Success
from bambi_ppdcpp.posterior.engine import Posterior
from bambi_ppdcpp.posterior.exact import ExactPosterior
from bambi_ppdcpp.posterior.summaries import Draws

DRAWS, MOST_DRAWS = 1024, 2**20
ENOUGH = 16  # draws beyond a threshold, for a close decision
# The posteriors that are refitted together hold about this many draws.
HELD = 2**19


def quantity(criterion: Success, values: Array, names: Names) -> Array:
    """The draws of what a criterion is about."""
    if isinstance(criterion.var_name, str):
        return values[..., names.column(criterion.var_name)]
    return np.asarray(criterion.var_name(NamedDraws(values, names)))


def margin(criterion: Success, values: Array, names: Names) -> Array:
    """How far each draw lies on the good side of the reference value."""
    distance = quantity(criterion, values, names) - criterion.ref_val
    return distance if criterion.direction == "greater" else -distance


def holds(criterion: Success, values: Array, names: Names) -> Array:
    above = quantity(criterion, values, names) > criterion.ref_val
    return above if criterion.direction == "greater" else ~above


def measure(posterior: Posterior | Draws, names: Names, question: Question, into: Findings) -> None:
    """Fill in the estimates and the probabilities."""
    for k, name in enumerate(question.parameters):
        found = posterior.estimate(names.column(name), 0.0, question.ci_prob)
        into.mean[:, k], into.sd[:, k], into.lower[:, k], into.upper[:, k], _ = found
    for k, criterion in enumerate(question.criteria):
        into.probability[:, k] = probability(posterior, names, criterion)


def _has_closed_form(posterior: Posterior | Draws, names: Names, criterion: Success) -> bool:
    name = criterion.var_name
    return (
        isinstance(posterior, ExactPosterior)
        and isinstance(name, str)
        and names.column(name) < len(names.kept)
    )


def probability(posterior: Posterior | Draws, names: Names, criterion: Success) -> Array:
    if _has_closed_form(posterior, names, criterion):
        above = posterior.estimate(
            names.column(str(criterion.var_name)), criterion.ref_val, 0.5
        ).above
        return above if criterion.direction == "greater" else 1 - above
    draws = posterior if isinstance(posterior, Draws) else posterior.draws
    return np.sum(draws.weights * holds(criterion, draws.values, names), axis=-1)


def resolve_tail(
    posterior: Posterior,
    refit: Callable[[Array, int], Posterior],
    names: Names,
    criterion: Success,
    found: Array,
    enough: int,
) -> None:
    """Correct the probabilities `found` where the decision rests on too few draws.

    1,024 draws cannot tell 0.9995 from 0.9999. So a trial that is close to the threshold is
    fitted again with more, by `refit(trials, draws)`, until `enough` of them lie beyond it.
    """
    tail = min(criterion.threshold, 1 - criterion.threshold)
    if tail * DRAWS >= enough or _has_closed_form(posterior, names, criterion):
        return
    most = min(2 ** int(np.ceil(np.log2(enough / tail))), MOST_DRAWS)
    close = _is_close(posterior.draws, names, criterion, enough) & ~np.isnan(found)
    trials, draws = np.flatnonzero(close), DRAWS
    while len(trials) and draws < most:
        draws, left = min(16 * draws, most), []
        for some in np.array_split(trials, min(len(trials), 1 + len(trials) * draws // HELD)):
            finer = refit(some, draws)
            found[some] = probability(finer, names, criterion)
            close = _is_close(finer.draws, names, criterion, enough)
            left.append(some[np.broadcast_to(close, len(some))])
        trials = np.concatenate(left)


def _is_close(draws: Draws, names: Names, criterion: Success, enough: int) -> Array:
    """The trials in which more draws could change the decision."""
    tail = min(criterion.threshold, 1 - criterion.threshold)
    inward = margin(criterion, draws.values, names) * np.sign(criterion.threshold - 0.5 + 1e-12)
    inward, weights = np.broadcast_arrays(inward, draws.weights)
    seen = np.sum(weights * (inward <= 0), axis=-1)
    order = np.argsort(inward, axis=-1)
    inward, weights = (np.take_along_axis(v, order, axis=-1) for v in (inward, weights))
    mass = np.cumsum(weights, axis=-1)
    # The typical weight of a draw in the tail that the threshold allows, and how many it holds.
    inside = weights * (mass - weights <= tail)
    grain = np.sum(inside**2, axis=-1) / np.sum(inside, axis=-1)
    effective = tail / grain
    near = np.abs(seen - tail) <= grain * (3 * np.sqrt(effective) + 2)
    # With no draw beyond it, continue the tail as an exponential, which overstates a normal's.
    with np.errstate(all="ignore"):
        slope = np.log(mass[:, 127] / mass[:, 7]) / (inward[:, 127] - inward[:, 7])
        far = (seen == 0) & (mass[:, 7] * np.exp(-slope * inward[:, 7]) < tail / 10)
    return (effective < enough) & near & ~far
