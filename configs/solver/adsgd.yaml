_target_: malgpro.AdSGD
