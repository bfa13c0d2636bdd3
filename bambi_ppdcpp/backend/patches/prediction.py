"""Correct how Bambi treats new data, whether they come from the user or from `bambi.interpret`.

Bambi 0.17 and 0.21, both with formulae 0.6, need all of this.

- Bambi knows nothing of how the current data were aligned, so new data get the same repairs.
- `B(x, 'level')` and `C(x, levels=...)` raise an error if the new data lack a level. So a few rows
  with every level are predicted together with the new data, and then removed.
- Booleans are stored as 0 and 1, and `bambi.interpret` would contrast neighbouring numbers in place
  of false and true (`contrast_as_booleans`, which has more to do for Bambi 0.17).
"""

import copy
from collections.abc import Collection
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
from formulae.terms import Call, Variable

from bambi_ppdcpp.backend.versions import LEGACY, Result, get_group, regressions, set_group
from bambi_ppdcpp.data.new_data import NEW
from bambi_ppdcpp.data.source import as_frame, find
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.design.terms import append_rows


class PredictingModel(bmb.Model):
    """A Bambi model that aligns new data by its `design` before it predicts."""

    design: Design

    def predict(
        self,
        idata: Result,
        kind: str = "response_params",
        data: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Result:
        """Predict the current rows or new `data`, as `bambi.Model.predict` does.

        New data get the same repairs as the current data did, and need not have every level.
        """
        if data is None:
            return super().predict(idata, kind, None, *args, **kwargs)
        design = self.design
        frame = design.predictors(data, trials=kind == "response")
        try:
            return super().predict(idata, kind, frame, *args, **kwargs)
        except KeyError as error:  # only Bambi knows which columns these arguments call for
            if error.args[0] in set(design.current) - set(frame):
                # This raises our error for a missing column, which names a remedy.
                find(error.args[0], as_frame(data, NEW), NEW, design.usage.columns)
            raise

    def _compute_likelihood_params(
        self, idata: Result, data: Any = None, *args: Any, **kwargs: Any
    ) -> Result:
        """Bambi's method, run with example rows of every level ahead of `data`."""
        compute = super()._compute_likelihood_params
        if data is None or not len(examples := self.design.level_examples):
            return compute(idata, data, *args, **kwargs)
        shown = [name for name in examples if name in data]
        idata = compute(idata, append_rows(examples[shown], data), *args, **kwargs)
        posterior = get_group(idata, "posterior")
        assert posterior is not None
        new_rows = posterior.isel(__obs__=slice(len(examples), None))
        set_group(idata, "posterior", new_rows.assign_coords(__obs__=np.arange(len(data))))
        return idata


def contrast_as_booleans(model: bmb.Model, names: Collection[str]) -> None:
    """Make `bambi.interpret` contrast true with false in these columns, which hold 0 and 1.

    They are marked as factors for that purpose only. The coefficients stay as they are.
    """
    if LEGACY:
        # Bambi 0.17 contrasts only the levels of a factor that are present. A column of ones is
        # better left as numbers, for which it contrasts 0 and 1.
        names = [name for name in names if not model.data[name].all()]
    levels = pd.Index([0, 1], dtype=object)  # as objects, they also match False and True
    for name in names:
        model.data[name] = pd.Categorical.from_codes(model.data[name].to_numpy(int), levels)
    if not LEGACY:
        return
    # Bambi 0.17 asks the formula's terms what is a factor, and not the data.
    for component in regressions(model).values():
        terms = component.design.common.terms if component.design.common else {}
        for key, term in terms.items():
            if hasattr(term, "components") and term.var_names & set(names):
                terms[key] = copy.copy(term)
                terms[key].components = [_marked_as_factor(part, names) for part in term.components]


class _BooleanVariable(Variable):
    def eval_new_data(self, data_mask: pd.DataFrame) -> Any:
        return np.asarray(data_mask[self.name])


class _BooleanCall(Call):
    def eval_new_data(self, data_mask: pd.DataFrame) -> Any:
        return np.asarray(self.call.eval(data_mask, self.env))


def _marked_as_factor(part: Any, names: Collection[str]) -> Any:
    """A copy of a variable or call that claims to be a factor, but is evaluated as numbers."""
    if part.kind != "numeric" or not part.var_names & set(names):
        return part
    part = copy.copy(part)
    part.__class__ = _BooleanCall if isinstance(part, Call) else _BooleanVariable
    part.kind = "categoric"
    return part
