"""Benchmarks and studies. Run each as ``python -m examples.benchmarks.<name>``."""
