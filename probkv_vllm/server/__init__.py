"""The frontend: the `kv_compression` field, its errors, the report and the metrics."""
