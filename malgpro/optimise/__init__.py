"""Step rules: how the control moves, and when it has arrived."""
