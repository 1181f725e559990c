"""Traffic logs and data sets, whatever their format, as chat requests."""
