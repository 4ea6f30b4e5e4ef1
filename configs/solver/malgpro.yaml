_target_: malgpro.MalGPro
formula: exact  # "published" is the paper's formula to the letter, which is biased on some problems.
