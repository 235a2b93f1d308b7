"""`fit_quantiles`. Start at `interface`; then `levels` and `noncrossing`."""
