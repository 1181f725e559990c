"""Runs the kernels on seeded steps, against the dense reference: at start-up, and in the doctor."""
