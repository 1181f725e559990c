"""`probkv advise`: from a traffic log to a server's default."""
