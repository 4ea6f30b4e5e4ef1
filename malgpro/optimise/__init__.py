"""Minimise the objective over a flat point. `base.py` says what a fit needs from an optimiser."""
