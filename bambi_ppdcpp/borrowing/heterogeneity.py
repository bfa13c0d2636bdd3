"""Whether historical studies disagree among themselves, which no weight can allow for."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from bambi_ppdcpp.arrays.linear import LeastSquares, RowSpace, column_scale
from bambi_ppdcpp.arrays.rows import Rows, join
from bambi_ppdcpp.posterior.exact import reduce_gaussian
from bambi_ppdcpp.posterior.likeliest import likeliest
from bambi_ppdcpp.posterior.mixture import with_columns
from bambi_ppdcpp.posterior.spec import Part, Spec, whole


def p_same_level(spec: Spec, studies: Sequence[Rows]) -> float:
    """The p-value of a test that the studies share one level, given the covariates."""
    shared = [whole(rows, True) for rows in studies]
    apart = list(map(with_columns, shared, np.eye(len(studies))[:, 1:]))
    df = _rank(spec, apart) - _rank(spec, shared)
    if df < 1:
        return np.nan
    if not spec.linear:
        gain = likeliest(spec, apart).log_likelihood - likeliest(spec, shared).log_likelihood
        return float(stats.chi2.sf(2 * gain.item(), df))
    data = (reduce_gaussian(spec, parts) for parts in (shared, apart))
    narrow, wide = (LeastSquares.of(own, column_scale(own.R[..., :-1])) for own in data)
    explained = (narrow.rss - wide.rss).item()
    if spec.known_sigma is not None:
        return float(stats.chi2.sf(explained, df))
    return float(stats.f.sf(explained / df / wide.variance.item(), df, wide.df.item()))


def _rank(spec: Spec, parts: Sequence[Part]) -> int:
    X = join([with_columns(part, np.ones(int(spec.implicit_intercept))).rows.X for part in parts])
    return int(RowSpace.of(X, join([p.weight for p in parts]), column_scale(X)).rank.item())
