"""Run a solver's steps over all paths."""
