"""The scheduler's process: it owns the blocks, and orders each eviction."""
