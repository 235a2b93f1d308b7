"""Designs, reductions over their rows, factorisations and whitening."""
