"""Scale mixtures of normals: the laws of ``N / sqrt(T)``, for a normal N and a random precision T.

In the order in which to read them:

- `discrete`: T takes finitely many values, and every function of the law is a sum.
- `atoms`: a continuous law as many weighted points, and short quadrature rules made from those.
- `continuous`: T has a law from `scipy.stats`, and the generator is a sum over its atoms.
"""
