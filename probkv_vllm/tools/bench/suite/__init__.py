"""`probkv bench suite`: fixed workloads for a GPU, as ratios against stock vLLM."""
