"""Dynamic programming: the global optimum for few states, whole numbers and stopping."""
