"""The sources of error that a fit can reduce. Each measures its own, and knows the approximation that has less."""
