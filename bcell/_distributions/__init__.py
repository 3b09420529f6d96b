"""Laws with known parameters: their densities, probabilities, quantiles, moments and draws.

Read them in this order. Each uses only those before it.

- `truncated/`: the engine, a batch of elliptical laws that are truncated to rectangles.
- `moments/`: means, variances and mixed moments of such laws, and whether they exist.
- `sampling/`: exact draws, and the Gibbs chain.
- `zeros.py`: the arithmetic of a response that may also be 0.
- `frozen/`: the public distribution classes, each of which is one law.
- `rowwise/`: the laws of a fit's many rows, for its predictions and scores.
"""
