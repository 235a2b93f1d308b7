"""`smooth`, a thin layer on `priors`. Read `interface`, and then `method`."""
