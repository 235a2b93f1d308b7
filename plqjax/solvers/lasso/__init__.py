"""Methods for a `Lasso` at a given shape, whose linear systems have min(m, n) unknowns."""
