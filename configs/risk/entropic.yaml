_target_: malgpro.Entropic
aversion: ???
