"""Every deliberate change to the model that a fit makes so that a gradient exists."""
