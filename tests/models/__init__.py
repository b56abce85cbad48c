"""Models that tests share. The benchmarks use them too."""
