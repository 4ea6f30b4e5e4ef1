"""Stagewise sequential quadratic programming, for open-loop controls and designs."""
