"""`fit`, by maximum likelihood; and the grid search that it replaces. Start at `interface`."""
