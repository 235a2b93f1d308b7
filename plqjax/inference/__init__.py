"""Standard errors, intervals and the bootstrap. Start at `summarise` or `resampling`."""
