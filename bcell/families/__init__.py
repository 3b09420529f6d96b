"""Density generators: the tails of a Box-Cox elliptical law.

A family is a generator g with its shape parameters. In p dimensions it gives a spherical law, with
the density ``c g(u)`` at the squared radius u, and the rest of bcell sees only that law.

The files, in the order in which to read them:

- `_spherical`: `Spherical`, the interface of a law. `base`: `Family`, and its `Shape`s.
- `normal`, `student`, `slash`, `powerexp`, `contaminated`: a generator each, with its formulas.
- `custom`, `mixture`: the families of a user's generator, and of a user's mixing law.
- `_varying`: laws whose shapes are estimated, or differ by row. `_differences`: finite differences
  in those shapes.
- `_derived`: margins and conditional laws that leave their family.
- `_registry`: families by name, and in stored fits.
- `_numeric/`: laws by quadrature. `_mixing/`: scale mixtures of normals. `_special/`: special
  functions.
"""

from bcell.families.base import Family
from bcell.families.contaminated import ContaminatedNormal
from bcell.families.custom import CustomGenerator
from bcell.families.mixture import ScaleMixture
from bcell.families.normal import Normal
from bcell.families.powerexp import PowerExponential
from bcell.families.slash import Slash
from bcell.families.student import StudentT

__all__ = [
    "ContaminatedNormal",
    "CustomGenerator",
    "Family",
    "Normal",
    "PowerExponential",
    "ScaleMixture",
    "Slash",
    "StudentT",
]
