"""The fused engine: a program rendered as one C loop over time, with the paths in the SIMD lanes."""
