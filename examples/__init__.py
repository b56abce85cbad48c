"""Short scripts to read first. Run each as ``python -m examples.<name>``."""
