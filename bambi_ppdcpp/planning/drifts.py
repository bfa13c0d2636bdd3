"""Integrals over a prior on one number, and over a normal drift."""

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.posterior.densities import Density

FLOOR = -2000.0  # of a log-density, below its peak
HERMITE = special.roots_hermitenorm(20)


def gauss_cells(density: Density, edges: Array) -> tuple[Array, Array]:
    """Gauss–Legendre nodes in each cell that holds any mass, scaled to that cell's exact mass."""
    nodes, weights = special.roots_legendre(4)
    with np.errstate(divide="ignore"):
        mass = np.diff(density.cdf(edges[None])[0])
    start, width = edges[:-1][mass > 1e-13, None], np.diff(edges)[mass > 1e-13, None]
    values = start + width * (nodes + 1) / 2
    log_pdf = density.log_pdf_of_log(values.reshape(1, -1)).reshape(values.shape) - np.log(values)
    within = special.log_softmax(np.maximum(log_pdf, -1e100) + np.log(weights), axis=-1)
    return values.ravel(), (within + np.log(mass[mass > 1e-13, None])).ravel()


class Blur:
    """Convolves log-functions on a line with Normal(0, sd²)."""

    def __init__(self, points: Array, widths: Array, sd: float):
        self.points, self.sd, self.resolved = points, sd, widths < sd
        z = (points[self.resolved] - points[:, None]) / sd
        self.kernel = (
            np.exp(-np.minimum(z**2, 800) / 2) * widths[:, None] / (sd * np.sqrt(2 * np.pi))
        )

    def __call__(self, heights: Array, spline: CubicSpline | None = None) -> Array:
        peak, found = heights.max(axis=-1, keepdims=True), np.empty_like(heights)
        heights = np.maximum(heights, peak + FLOOR)
        sums = np.exp(np.maximum(heights - peak, -300)) @ self.kernel
        found[..., self.resolved] = np.log(sums) + peak
        # Where the kernel is narrower than the line's step, the function is smooth across it.
        if not self.resolved.all():
            spline = spline or CubicSpline(self.points, heights, axis=-1)
            nodes, weights = HERMITE
            at = self.points[~self.resolved, None] + self.sd * nodes
            values = spline(np.clip(at, self.points[0], self.points[-1]))
            top = values.max(axis=-1)
            mean = np.exp(values - top[..., None]) @ (weights / weights.sum())
            found[..., ~self.resolved] = np.log(mean) + top
        return found
