"""Moves: a proposal and a carry around the kernel, each as compiled routines."""
