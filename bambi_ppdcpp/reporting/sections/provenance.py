"""Part 7: the sampler's diagnostics, the seeds and the versions, and all the page's code."""

import platform
from collections.abc import Iterable, Iterator
from importlib import metadata

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.results import labelled_draws
from bambi_ppdcpp.backend.sampling import require_group
from bambi_ppdcpp.backend.versions import get_group
from bambi_ppdcpp.diagnostics.summary import summarize
from bambi_ppdcpp.messages import warn
from bambi_ppdcpp.posterior.importance import MAX_PARETO_K
from bambi_ppdcpp.posterior.mixture_prior import MixturePrior
from bambi_ppdcpp.reporting.findings import ReportedAnalysis
from bambi_ppdcpp.reporting.page import Block, Items, Table, Text
from bambi_ppdcpp.version import __version__
from bambi_ppdcpp.wording import amount, fixed, joined, number, percent

PACKAGES = ("bambi", "pymc", "pytensor", "arviz", "formulae", "numpy", "scipy", "pandas")
HIGHEST_R_HAT, LOWEST_ESS = 1.01, 400
Lines = list[list[str]]


def provenance(reported: ReportedAnalysis) -> list[Block]:
    posterior = require_group(reported.idata, "posterior")
    versions = [f"{name} {metadata.version(name)}" for name in PACKAGES]
    software = [
        ["bambi-ppdcpp", __version__],
        ["Python", platform.python_version()],
        ["Libraries", ", ".join(versions)],
    ]
    if (
        fitted := require_group(reported.idata, "borrowing").attrs["package_version"]
    ) != __version__:
        software.insert(1, ["bambi-ppdcpp, for the fit", fitted])
    return [
        Table("Computation", [], _computation(reported, posterior)),
        Table("Random seeds", [], _seeds(reported, posterior)),
        Table("Versions", [], software),
    ]


def code(
    reported: ReportedAnalysis, mixture: MixturePrior | None, earlier: Iterable[Block]
) -> Iterator[Block]:
    """The analysis in the software's terms, and the messages that the `earlier` blocks cut."""
    model, decision, share = reported.model, reported.decision, reported.analysis.spec.share
    rules = summarize(reported.borrowing)["rule"]
    direction = "auto" if reported.side_from_data else decision.direction
    lines = [
        ["formula", "; ".join(model.formula.get_all_formulas())],
        ["family, link", f"{reported.analysis.spec.name!r}, {reported.analysis.spec.link!r}"],
        ["borrow", rules.iloc[0] if rules.nunique() == 1 else str(rules.to_dict())],
        ["share", repr("all" if share is None else share.name)],
        ["var_name", repr(reported.var_name)],
        [
            "ref_val, direction, threshold",
            f"{decision.ref_val:g}, {direction!r}, {decision.threshold:g}",
        ],
    ]
    if mixture is not None:
        lines.append(["The prior of part 4", repr(mixture)])
    yield Table("The analysis in the software's terms", [], lines)
    texts: list[str] = []
    for block in earlier:
        if isinstance(block, Items):
            texts += block.in_full
        elif isinstance(block, Text) and block.in_full:
            texts.append(block.in_full)
    if texts:
        yield Text("Messages in full, with their remedies", "heading")
        yield Items(list(dict.fromkeys(texts)), "references")


def _computation(reported: ReportedAnalysis, posterior: xr.Dataset) -> Lines:
    if reported.draws is None:
        return [["Posterior", "In closed form, so the estimates have no Monte Carlo error"]]
    chains, draws = reported.draws.shape
    stats = get_group(reported.idata, "sample_stats")
    if posterior.attrs.get("inference_method") in ("direct", "exact"):
        lines, size = _independent(posterior, chains * draws), float(chains * draws)
    elif stats is None or not stats.data_vars:
        warn(
            "The fit is an approximation, or has lost its sampler's statistics, so it is unchecked."
        )
        lines, size = (
            [["Posterior", f"{amount(chains * draws)} draws, with no diagnostics"]],
            np.nan,
        )
    else:
        lines, size = _markov(reported, posterior, stats), _ess(reported.draws)
    if np.isnan(size):
        return lines
    chance = reported.decision.prob(reported.borrowed.effect)
    threshold = reported.decision.threshold
    if abs(chance - threshold) < 2 * np.sqrt(threshold * (1 - threshold) / size):
        warn(
            "The posterior probability is within two Monte Carlo errors of the "
            f"{reported.criterion[0]}, so another seed could put it on the other side. Fit with "
            "more `draws`."
        )
    mean = number(reported.borrowed.effect.sd.item() / np.sqrt(size), 2)
    error = f"{mean} in the posterior mean of {reported.var_name}"
    if 0 < chance < 1:
        error += f", and {number(np.sqrt(chance * (1 - chance) / size), 1)} in the probability"
    return [*lines, ["Monte Carlo error", error]]


def _independent(posterior: xr.Dataset, count: int) -> Lines:
    lines = [["Posterior", f"{amount(count)} independent draws, with no Markov chain"]]
    if np.isfinite(k := posterior.attrs.get("pareto_k", np.nan)):
        efficiency = percent(posterior.attrs["importance_efficiency"])
        text = f"Passed its diagnostic: efficiency {efficiency}, Pareto shape {fixed(k, 2)}"
        if k >= MAX_PARETO_K:
            text += ". The shape is not judged where the weights are nearly even"
        lines.append(["Importance sampling", text])
    return lines


def _markov(reported: ReportedAnalysis, posterior: xr.Dataset, stats: xr.Dataset) -> Lines:
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    series = [
        values.reshape(chains, -1)
        for values in labelled_draws(posterior).values()
        if np.ptp(values)
    ]
    with np.errstate(all="ignore"):
        r_hat = np.nan
        if chains > 1:
            r_hat = max(
                array_stats.rhat(values, chain_axis=0, draw_axis=1).item() for values in series
            )
    bulk = min(map(_ess, series))
    diverged = int(stats["diverging"].sum()) if "diverging" in stats else 0
    problems = [f"{diverged} divergent transitions"] * (diverged > 0)
    problems += [f"an R-hat of {r_hat:.3f}"] * bool(r_hat > HIGHEST_R_HAT)
    problems += [f"an effective sample of only {bulk:.0f}"] * bool(bulk < LOWEST_ESS)
    problems += ["one chain, and so no R-hat"] * (chains == 1)
    if problems:
        warn(f"The sampler's results may be unreliable: it had {joined(problems)}.")
    sampler = "NUTS" if "diverging" in stats else "MCMC"
    lines = [
        ["Posterior", f"{sampler}, {chains} × {amount(draws)} draws"],
        ["Divergent transitions", str(diverged)],
        ["Largest R-hat", fixed(r_hat, 3)],
        ["Smallest bulk effective sample", fixed(bulk, 0)],
    ]
    if len(reported.analysis.mixture) > 1:
        lines[0][1] += ", mixed from the fits with and without the history"
    return lines


def _ess(draws: Array) -> float:
    with np.errstate(all="ignore"):
        return float(array_stats.ess(draws, chain_axis=0, draw_axis=1))


def _seeds(reported: ReportedAnalysis, posterior: xr.Dataset) -> Lines:
    lines = []
    if reported.draws is not None:
        lines.append(["The fit", posterior.attrs.get("random_seed", "None was recorded")])
    if rule_seeds := sorted(
        {int(seed) for seed in reported.borrowing["random_seed"].to_numpy()} - {-1}
    ):
        lines.append(["The borrowing rule", ", ".join(map(str, rule_seeds))])
    return [*lines, ["This report's own draws and trials", str(reported.seed)]]
