# low ≤ u ≤ high. A bound is a number, a list with one entry per component, or null for none.
_target_: malgpro.Box
low: null
high: null
integer: false  # True, or a flag for each component, for whole numbers. They need solver=dp.
