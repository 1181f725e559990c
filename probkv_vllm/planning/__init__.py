"""What a request will cost, and whether it fits, known before it runs."""
