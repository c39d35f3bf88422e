"""What every stage runs on: the cache, workers and tiling."""
