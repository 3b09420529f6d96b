"""The parameters of each row's law, in the paper's form.

A row's law is held as ``boxcox(Y / nu, lambda) = centre + scale * Z``. The paper's form is
``boxcox(Y / mu, lambda) = sigma * Z``. With c = 1 + lambda * centre they are the same law if

    mu = nu * c**(1 / lambda),    sigma = scale / c.

So mu and sigma have no value once the centre has passed the wall, where c = 0.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from bcell._distributions.rowwise.laws import RowLaws
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._prediction.extrapolation import EVERY_CELL, Needs, needs
from bcell._prediction.quantities.base import Quantity, proportional_to_nu
from bcell._prediction.quantities.links import FISHER_Z, IDENTITY, LOG, LOGIT
from bcell._prediction.query import Columns, Query
from bcell._typing import Array


class Parameter(Quantity):
    """A parameter of the law, which has its own predictor. Only mu depends on nu."""

    predictor: ClassVar[str]

    def needs(self, query: Query) -> Needs:
        return needs(EVERY_CELL, [self.predictor])

    @abstractmethod
    def _read(self, law: RowLaws) -> Array:
        """Return the linked values, in a shape that broadcasts to (n, columns)."""

    def linked(self, law: RowLaws, query: Query, /) -> Array:
        with np.errstate(divide="ignore"):
            values = self._read(law)
        return np.broadcast_to(values, (len(law), len(self.links)))[..., None]

    def slopes_in_log_nu(self, query: Query) -> Mapping[int, Array]:
        return dict.fromkeys(query.targets, np.zeros(1))


class Mu(Parameter):
    """Each response's mu, which is its median if there is no truncation."""

    predictor = "mu"
    defined_beyond_wall = False

    def _read(self, law: RowLaws) -> Array:
        return law.log_mu

    def slopes_in_log_nu(self, query: Query) -> Mapping[int, Array]:
        return proportional_to_nu(query)


class Scale(Parameter):
    """Each response's sigma, the root of its diagonal entry of the dispersion matrix."""

    predictor = "scale"
    defined_beyond_wall = False

    def _read(self, law: RowLaws) -> Array:
        log_c = law.lmbda * (law.log_mu - law.log_nu)
        return np.asarray(np.log(law.scale) - log_c)


class Lambda(Parameter):
    """Each response's Box-Cox power."""

    predictor = "lmbda"
    link = IDENTITY

    def _read(self, law: RowLaws) -> Array:
        return law.lmbda


class ZeroShare(Parameter):
    """The probability that each response is 0."""

    predictor = "zero"
    link = LOGIT

    def _read(self, law: RowLaws) -> Array:
        return law.zero_odds

    def is_certain(self, linked: Array) -> Array:
        """Tell which responses have no zero model, so that their share is exactly 0."""
        return np.asarray(linked == -np.inf)


class Correlation(Parameter):
    """The correlation of Z for each pair of responses, in the order of the upper triangle."""

    predictor = "correlation"
    link = FISHER_Z

    @classmethod
    def of(cls, layout: Layout, query: Query, option: Any = None) -> Correlation:
        names = query.schema.responses
        if len(names) == 1:
            raise ValueError("One response has no correlation to predict. Fit two or more.")
        pairs = [f"{first},{second}" for first, second in combinations(names, 2)]
        return cls(Columns(pairs), [cls.link] * len(pairs))

    def _read(self, law: RowLaws) -> Array:
        first, second = np.triu_indices(law.p, 1)
        return np.asarray(np.arctanh(law.corr[..., first, second]))


class FamilyShape(Parameter):
    """The family's shapes, such as the t's df. A share has the logit link, and others the log."""

    predictor = "shape"

    @classmethod
    def of(cls, layout: Layout, query: Query, option: Any = None) -> FamilyShape:
        family = layout.family
        if not family.shapes:
            raise ValueError(f"The {family.name} family has no shape to predict. The t has its df.")
        names = [shape.name for shape in family.shapes]
        links = [LOGIT if shape.link == "logit" else LOG for shape in family.shapes]
        return cls(Columns(names), links)

    def _read(self, law: RowLaws) -> Array:
        shapes = law.shape_values  # (1 or n, shapes)
        # The logit is log x - log(1 - x), and the log is the same without its second term.
        shares = np.where([link is LOGIT for link in self.links], shapes, 0)
        linked = np.log(shapes) - np.log1p(-shares)
        # With covariates in the shape, an infinite df is held as exp(LOG_INFINITY).
        return np.where(linked < LOG_INFINITY - 1, linked, np.inf)
