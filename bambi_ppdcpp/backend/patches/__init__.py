"""Corrections to faults of Bambi and PyMC. Each file names its faults, and the versions affected.

`model.CurrentModel` applies them all. They work by subclassing or copying, so a plain `bambi.Model`
in the same process is unaffected.
"""
