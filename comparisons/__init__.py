"""Comparisons with NVIDIA's kvpress. They run in an environment of their own."""
