"""One HTML page that accounts for what was borrowed. Each of its parts has a file."""

from bambi_ppdcpp.reporting.report import report

__all__ = ["report"]
