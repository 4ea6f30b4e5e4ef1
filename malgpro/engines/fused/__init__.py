"""The CPU fast path: trace a step, expand it into scalars, and compile one C loop over time."""
