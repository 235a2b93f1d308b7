"""What the default solver does: which methods it runs, from where, and on which rows."""
