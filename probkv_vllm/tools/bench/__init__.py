"""Benchmarks of serving and of the kernels."""
