"""What is built on a fit: the sensitivities of its optimum, and planning again as time passes."""
