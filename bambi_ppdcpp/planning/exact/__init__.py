"""Operating characteristics with no simulation."""
