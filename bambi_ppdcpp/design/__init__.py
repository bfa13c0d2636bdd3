"""Turn a formula and aligned frames into design matrices, without importing Bambi.

`read_formula` works out, before any data are seen, what the formula asks of each column. Once Bambi
has coded the current data, `backend.read_design` copies that coding into a `Design`, which then
codes every other frame in the same way. A `Design` is made of the terms in `terms`, which may call
the functions in `functions`. `constant_terms` deals with predictors that do not vary in the current
data.
"""

from bambi_ppdcpp.design.design_matrices import Design
from bambi_ppdcpp.design.formula import read_formula

__all__ = ["Design", "read_formula"]
