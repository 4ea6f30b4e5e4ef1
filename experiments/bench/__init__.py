"""Speed, scale and accuracy, beside other libraries: `python -m experiments.bench`."""
