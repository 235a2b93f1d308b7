"""The default solver: which methods it runs, from where, and on which rows. Start at `choice`."""
