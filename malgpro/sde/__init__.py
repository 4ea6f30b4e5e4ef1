"""The discrete problem: a grid, the noise on it, and one step of a checked problem."""
