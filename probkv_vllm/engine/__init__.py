"""What plugs into vLLM's engine. These files are what its two processes have in common."""
