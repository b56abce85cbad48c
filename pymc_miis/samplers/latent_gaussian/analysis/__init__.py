"""Find a latent Gaussian field in the graph, and the sparse form of its precision."""
