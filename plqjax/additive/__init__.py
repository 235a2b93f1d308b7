"""Smooths, and random and absorbed effects, beside ordinary columns. Read `method` first."""
