"""The faces of an orthant ``Z < h``, on which the rules for three or more walls are built.

A wall is a hyperplane ``Z_k = h_k``. Each set S of walls has a face: the part of the orthant's
boundary on which those walls hold with equality. Read in this order:

- `subsets`: index arrays for the sets of walls, and for adding one wall to a set.
- `conditional_limits`: each face's distance from the centre, and the other walls' distances within
  it.
- `derivatives`: the gradient and the Hessian of the probability, from integrals over the faces.
"""
