"""What follows from a fit: its derivatives, standard errors and resampled copies."""
