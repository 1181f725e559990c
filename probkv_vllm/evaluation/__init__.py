"""Tools that measure what compression costs and what it gains."""
