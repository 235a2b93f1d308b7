"""Statuses and precision, the door by which arrays and tables come in, and what JAX is doing."""
