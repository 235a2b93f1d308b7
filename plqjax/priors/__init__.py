"""Fits whose terms each have a family of their own. Read `regression`, and then `method`."""
