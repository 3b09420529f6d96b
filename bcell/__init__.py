"""Box-Cox elliptical models."""
