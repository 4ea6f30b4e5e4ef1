"""Estimators of the gradient, written as the mathematics of one step of one path."""
