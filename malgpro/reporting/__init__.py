"""Show a fit: a progress bar, TensorBoard events and a summary figure. Only rank 0 draws or writes."""
