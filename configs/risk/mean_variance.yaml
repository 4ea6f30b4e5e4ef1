_target_: malgpro.MeanVariance
weight: ???
