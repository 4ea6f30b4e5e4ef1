"""Minimise the objective over a flat point. `sample_average.py` shows how the parts fit together."""
