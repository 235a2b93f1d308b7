"""Solvers, and the loop that they share."""
