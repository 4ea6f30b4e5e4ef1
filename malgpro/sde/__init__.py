"""One Euler step of a checked problem, and the noise that drives it."""
