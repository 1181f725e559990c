"""Checks that the kernels are right on the machine at hand, against the dense reference."""
