"""Accept users' model code as they write it, and check it."""
