"""The tables and figures of the paper, and three studies: `python -m experiments.reproduce`."""
