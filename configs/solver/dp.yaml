# Dynamic programming. It has nothing to set.
_target_: malgpro.DynamicProgramming
