"""Compare models from any sampler's draws: by their evidence, or by leaving data out."""
