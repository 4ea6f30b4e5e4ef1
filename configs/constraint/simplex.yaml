# u ≥ 0 and Σ u = 1
_target_: malgpro.Simplex
