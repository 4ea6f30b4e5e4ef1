"""What a few paths show about a system: stiffness, kinks, faults, and how wide its smoothing must be."""
