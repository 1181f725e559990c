"""vLLM's KV connectors, beside requests whose blocks are not all plain."""
