"""Model predictive control: planning again as time passes."""
