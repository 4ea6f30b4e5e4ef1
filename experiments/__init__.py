"""The benchmarks and the experiments of the paper. Run them from the checkout; they are not in the wheel."""
