"""The entry points of regression."""
