"""Frozen laws: densities, margins, conditionals and sampling."""
