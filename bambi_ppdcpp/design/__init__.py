"""From a formula and checked frames to rows, with no need of Bambi."""

from bambi_ppdcpp.design.design_matrices import Design
from bambi_ppdcpp.design.formula import read_formula

__all__ = ["Design", "read_formula"]
