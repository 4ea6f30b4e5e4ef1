# ‖u‖ ≤ radius
_target_: malgpro.Ball
radius: ???
