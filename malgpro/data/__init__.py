"""Users' files: matrices, time series and control schedules in, CSV out."""
