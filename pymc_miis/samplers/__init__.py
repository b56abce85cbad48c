"""One folder for each algorithm. `base` has what they share, and `registry` lists them."""
