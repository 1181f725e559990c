"""A worker's packed caches: scoring their entries, choosing among them, and moving them."""
