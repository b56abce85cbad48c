"""A PyMC model as terms and nodes, each element with its origin."""
