"""The command line: the only code that knows Hydra. It imports PyTorch only once a job starts."""
