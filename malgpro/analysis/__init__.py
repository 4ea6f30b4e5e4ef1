"""What is learnt from a finished fit, such as the sensitivities of its optimum."""
