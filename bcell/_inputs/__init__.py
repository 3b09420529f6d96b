"""Read and check what the user passes in, once, for fits and for predictions. Not public."""
