# ∫u dt = total, with low ≤ u ≤ high
_target_: malgpro.Budget
total: ???
low: null
high: null
