"""Which moves a step may run, as plain data."""
