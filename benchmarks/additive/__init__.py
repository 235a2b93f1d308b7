"""Smooths, and random and absorbed effects."""
