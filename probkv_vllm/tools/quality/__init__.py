"""Measures what compression does to the answers."""
