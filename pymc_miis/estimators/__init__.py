"""Plain, Rao-Blackwell and control-variate estimates from a result, with their errors."""
