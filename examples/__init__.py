"""Example models, benchmarks and studies. Run each as ``python -m examples.<name>``."""
