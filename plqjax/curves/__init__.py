"""Nonlinear models. Read `interface`, then `method`."""
