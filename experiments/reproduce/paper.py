"""What the paper reports."""

PROBLEMS = ("black_scholes", "scalar_nonlinear", "vector_tracking", "vector_nonlinear", "lqr")
NONLINEAR = ("scalar_nonlinear", "vector_nonlinear")
SOLVERS = {"malgpro": "Mal-GPro", "adsgd": "Ad-SGD", "adgpro": "Ad-GPro"}
HALF_STEP = "Mal-GPro, half Δt"
PUBLISHED = "Mal-GPro, published formula"
LARGE_BATCH = "Ad-SGD, batch 40,000"
BY_DEFAULT = ", default tolerance"
ON_TORCH = ", torch engine"

# The paper does not say which of the two error measures these are. It did not run Ad-GPro on lqr.
CONTROL_ERRORS = {
    "black_scholes": {"Ad-GPro": 2.2e-5, "Ad-SGD": 5.5e-5, "Mal-GPro": 8.9e-5, HALF_STEP: 1.7e-5},
    "vector_tracking": {"Ad-GPro": 8.2e-4, "Ad-SGD": 2.2e-4, "Mal-GPro": 6.5e-4, HALF_STEP: 2.5e-4},
    "lqr": {"Ad-SGD": 3.1e-3, "Mal-GPro": 8.7e-4},
}

# Seconds per iteration on a Core i5-13600H.
RUNTIMES = {
    "vector_tracking": {"Mal-GPro": 0.5, "Ad-SGD": 0.1, "Ad-GPro": 12.0},
    "vector_nonlinear": {"Mal-GPro": 0.3, "Ad-SGD": 0.1, "Ad-GPro": 11.0},
    "lqr": {"Mal-GPro": 0.8, "Ad-SGD": 0.1, "Ad-GPro": 26.6},
}
RUNTIME_DIMENSION = 5
