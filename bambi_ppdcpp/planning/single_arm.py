"""The default prior of a single arm's treatment, which rests on the rows of every source."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, stack
from bambi_ppdcpp.congruence.inputs import Inputs
from bambi_ppdcpp.posterior.spec import Spec


def pooled_columns(inputs: Inputs) -> tuple[slice, ...]:
    """The columns of each term whose prior is that default, and not the user's."""
    spec, terms, found = inputs.spec, inputs.terms["X"], []
    for term in inputs.constant_terms if spec.rescalable else ():
        assert spec.prior is not None
        own = slice(terms.index(term), terms.index(term) + terms.count(term))
        default = _scales(spec, [inputs.current, *inputs.studies.values()], (own,))
        if np.allclose(default[:, own], spec.prior.scale[:, own], rtol=1e-8):
            found.append(own)
    return tuple(found)


def with_pooled_priors(spec: Spec, sources: Sequence[Rows], columns: tuple[slice, ...]) -> Spec:
    """With each trial's own default for those columns."""
    if not columns or spec.prior is None:
        return spec
    scale = _scales(spec, sources, columns)
    loc = np.broadcast_to(spec.prior.loc, scale.shape)
    return replace(spec, prior=replace(spec.prior, loc=loc, scale=scale))


def _scales(spec: Spec, sources: Sequence[Rows], columns: tuple[slice, ...]) -> Array:
    assert spec.defaults is not None and spec.prior is not None
    defaults = replace(spec.defaults, slopes=columns, intercept=False)
    return defaults.coefficients(spec.prior, stack(sources)).scale
