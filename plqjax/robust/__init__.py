"""`fit_robust`. Start at `interface`; then `method`, and `detection`, which uses the rest."""
