"""How a computation is run. Start at `calls`."""
