"""A statsmodels model over a `Problem`: the attributes that statsmodels expects of it.

A model is made in one of two ways, and both end in `ProblemModel._set_problem`. A user's arguments
go through the constructor. A `Problem` that exists already, as that of a stored fit does, goes
through `model_from_problem`.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from bcell._estimation.problem import Problem


class ProblemModel(GenericLikelihoodModel):  # type: ignore[misc]
    """The base of `BoxCoxElliptical`. Its attributes all follow from its `Problem`."""

    def _set_problem(self, problem: Problem) -> None:
        """Initialise the model."""
        self._problem = problem
        schema = problem.schema
        layout = problem.layout
        if problem.data is None:
            # statsmodels cannot be initialised without responses.
            super().__init__(np.ones((2, layout.p)), hasconst=False)
            self.endog = None
            self.data.endog = None
            self.data.orig_endog = None
        else:
            endog, exog = _endog_and_exog(problem)
            super().__init__(endog, exog, hasconst=False)
            self.data.frame = problem.data.frame
        self.data.xnames = list(problem.names)
        self.data.ynames = list(schema.responses) if layout.p > 1 else schema.responses[0]
        self.family = layout.family
        self.diagonal = layout.diagonal
        self.normalizer = problem.normalizer
        self.nparams = len(problem.names)
        self.k_extra = self.nparams - layout.n_regression_coefficients
        if schema.formula is not None:
            self.formula = schema.formula

    def __reduce__(self) -> tuple[Any, ...]:
        return model_from_problem, (type(self), self._problem, _added_attributes(self))


Model = TypeVar("Model", bound=ProblemModel)


def model_from_problem(
    cls: type[Model], problem: Problem, attributes: Mapping[str, Any] | None = None
) -> Model:
    """Return a model of a problem that has been checked.

    As in unpickling, no constructor runs. `attributes` are any that a subclass had added.
    """
    model: Model = cls.__new__(cls)
    if attributes:
        model.__dict__.update(attributes)
    model._set_problem(problem)
    return model


def model_without_data(model: Model) -> Model:
    """Return a model like this one, whose problem has no sample."""
    return model_from_problem(type(model), model._problem.on(None), _added_attributes(model))


def problem_of(model: object) -> Problem:
    """Return the record behind a model. Refuse anything else."""
    if not isinstance(model, ProblemModel):
        raise TypeError(f"This needs a BoxCoxElliptical model, not a {type(model).__name__}.")
    return model._problem


def _added_attributes(model: ProblemModel) -> dict[str, Any]:
    """Return the attributes that do not follow from the problem, such as those of a subclass."""
    usual = vars(model_from_problem(ProblemModel, model._problem.on(None)))
    return {name: value for name, value in vars(model).items() if name not in usual}


def _endog_and_exog(problem: Problem) -> tuple[Any, Any]:
    """Return the responses and the covariates of mu, as DataFrames if pandas objects went in.

    Where the responses have different designs, those stand side by side.
    """
    schema = problem.schema
    rows = problem.sample.rows
    endog = problem.sample.endog
    if rows.designs.is_common("mu"):
        exog = rows.exog[0]
        columns = list(schema.location[0].names)
    else:
        exog = np.hstack(rows.exog)
        columns = problem.names[: exog.shape[1]]
    if not schema.pandas:
        return endog, exog
    return (
        pd.DataFrame(endog, index=rows.index, columns=list(schema.responses), copy=False),
        pd.DataFrame(exog, index=rows.index, columns=columns, copy=False),
    )
