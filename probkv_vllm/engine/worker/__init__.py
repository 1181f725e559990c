"""A worker's process: it runs attention, and carries out the scheduler's orders."""
