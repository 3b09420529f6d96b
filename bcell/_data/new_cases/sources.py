"""Find the data of each design among the arguments that describe new cases.

``exog`` serves mu, and may be a dict by response. Every other predictor has an argument of its own,
such as ``exog_dispersion``. Where that is not given, its covariates are found in ``exog`` by name.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.new_cases.tables import labelled
from bcell._data.predictors import LEVELS, PREDICTORS
from bcell._data.schema import Schema
from bcell._formula.designs import Design
from bcell._tables.numeric import as_table
from bcell._util.by_predictor import ByPredictor, first_occurrences
from bcell._util.messages import listing, show, warn


class DesignSource(NamedTuple):
    """A design, and the data from which its new rows are to be made."""

    design: Design
    name: str  #: of the data, in messages
    data: Any  #: None if none was given


#: An argument's name in messages, and its value.
_Argument = tuple[str, Any]


def needed_columns(design: Design) -> str:
    """List what new data must hold for a design, for a message."""
    return listing(design.variables if design.named else design.names)


def find_sources(
    schema: Schema, exog: Any, tables: Mapping[str, Any], transform: bool
) -> ByPredictor[DesignSource]:
    """Pair each design with its data. Members share a pair if they share both.

    `tables` holds the arguments such as ``exog_dispersion``. If `transform` is false, ``exog``
    holds design matrices and not a formula's variables.
    """
    of_mu = _exog_by_response(schema, exog) if transform else _matrices_by_response(schema, exog)
    arguments = {"mu": [("exog", data) for data in of_mu]}
    for key, predictor in PREDICTORS.items():
        arguments[key] = _arguments_by_member(schema, key, exog, tables.get(predictor.table))
    if LEVELS in schema.designs:
        arguments[LEVELS] = [("exog", exog)]

    all_data = [data for members in arguments.values() for _, data in members]
    data_numbers = iter(first_occurrences(all_data))
    keys: dict[str, list[Hashable]] = {}
    sources: dict[Hashable, DesignSource] = {}
    for key, members in arguments.items():
        keys[key] = []
        for position, (name, data) in zip(schema.designs.positions[key], members, strict=True):
            design_and_data = (position, next(data_numbers))
            keys[key].append(design_and_data)
            if position is not None and design_and_data not in sources:
                sources[design_and_data] = DesignSource(
                    schema.designs.distinct[position], name, data
                )
    return ByPredictor.from_keys(keys, sources)


def exog_frame(schema: Schema, exog: Any, wanted: Sequence[Hashable]) -> pd.DataFrame | None:
    """Return ``exog`` as one table of named columns, or None if it is unnamed or by response."""
    if _exog_by_response(schema, exog)[0] is not exog:
        return None
    frame, _ = labelled(exog, "exog", wanted)
    return frame


def _has_tables(values: Iterable[Any]) -> bool:
    return any(isinstance(value, Mapping) or getattr(value, "ndim", 0) == 2 for value in values)


def _has_all_variables(columns: Mapping[Any, Any], designs: Iterable[Design]) -> bool:
    return all(label in columns for design in designs for label in design.variables)


def _exog_by_response(schema: Schema, exog: Any) -> list[Any]:
    """Return the data for each response's design of log mu."""
    shared = [exog] * len(schema.labels)
    if not isinstance(exog, Mapping):
        return shared
    keys: list[Hashable] = []
    for k, (label, name) in enumerate(zip(schema.labels, schema.responses, strict=True)):
        if label in exog:
            keys.append(label)
        elif name in exog:
            keys.append(name)
        else:
            keys.append(k)
    entries = [exog[key] for key in keys if key in exog]
    # A response may also be another's covariate, so the keys alone do not tell.
    could_be_columns = _has_all_variables(exog, schema.location)
    if _has_tables(entries) or (schema.keyed and entries and not could_be_columns):
        return [exog.get(key) for key in keys]
    return shared


def _matrices_by_response(schema: Schema, exog: Any) -> list[Any]:
    """Return each response's matrix of log mu. They may stand side by side, as in `model.exog`."""
    if not _stand_side_by_side(schema, exog):
        return _exog_by_response(schema, exog)
    table = as_table(exog, "exog")
    widths = [len(design.names) for design in schema.location]
    matrices = np.hsplit(table.values, np.cumsum(widths)[:-1])
    if table.index is None:
        return matrices
    pairs = zip(matrices, schema.location, strict=True)
    return [pd.DataFrame(matrix, table.index, list(design.names)) for matrix, design in pairs]


def _stand_side_by_side(schema: Schema, exog: Any) -> bool:
    """Tell whether ``exog`` is the matrices of several formulas, to be split by position."""
    if schema.designs.is_common("mu") or schema.formula is None:
        return False
    columns = [name for design in schema.location for name in design.names]
    if getattr(exog, "shape", ())[1:] != (len(columns),):
        return False
    return not (isinstance(exog, pd.DataFrame) and all(name in exog for name in columns))


def _arguments_by_member(schema: Schema, key: str, exog: Any, given: Any) -> list[_Argument]:
    """Return the argument for each member of a predictor other than mu.

    `given` is the value of the predictor's own argument, or None.
    """
    predictor = PREDICTORS[key]
    designs = schema.designs[key]
    distinct = [design for design, _ in schema.designs.groups(key)]
    if given is None and not distinct:
        return [(predictor.table, None)] * len(designs)

    by_response = predictor.by_response and _is_by_response(schema, given, distinct)
    if by_response:
        data_by_member = schema.known_as.by_position(given, predictor.table, tables=True)
    else:
        several = given is not None and len(distinct) > 1
        if several and not _are_found_by_name(distinct, given, predictor.table):
            raise ValueError(
                f"The responses have different {predictor.noun} covariates. Pass "
                f"{predictor.table} as a dict by response."
            )
        data_by_member = dict.fromkeys(range(len(designs)), given)

    arguments = []
    for k, design in enumerate(designs):
        data = data_by_member.get(k)
        label = show(schema.labels[k])
        name = f"{predictor.table}[{label}]" if by_response else predictor.table
        parameter = f"The {predictor.noun}"
        if by_response or not schema.designs.is_common(key):
            parameter += f" of {label}"
        if design is None and data is not None and (by_response or not distinct):
            _check_unneeded(data, name, parameter)
        elif design is not None and data is None:
            if not design.named or exog_frame(schema, exog, design.variables) is None:
                raise ValueError(
                    f"{parameter} has covariates. Pass {name} with {needed_columns(design)}."
                )
            name = "exog"
            data = exog
        arguments.append((name, data))
    return arguments


def _is_by_response(schema: Schema, given: Any, designs: Sequence[Design]) -> bool:
    """Tell whether an argument is a dict of tables by response, and not one of columns."""
    if not isinstance(given, Mapping):
        return False
    if _has_tables(given.values()):
        return True
    # A response may also be a covariate, so the keys alone do not tell.
    could_be_columns = bool(designs) and _has_all_variables(given, designs)
    return not could_be_columns and set(given) <= set(schema.labels)


def _are_found_by_name(designs: Iterable[Design], data: Any, name: str) -> bool:
    """Tell whether each design can pick its own columns from one table."""
    return all(
        design.named and labelled(data, name, design.variables)[0] is not None for design in designs
    )


def _check_unneeded(data: Any, name: str, parameter: str) -> None:
    """Refuse covariates for a parameter that has none.

    One constant column passes, because the fit dropped such a design too.
    """
    table = as_table(data, name)
    if table.width > 1 or np.any(table.values != table.values[:1]):
        raise ValueError(f"{parameter} has no covariates. Leave out {name}.")
    if np.any(table.values != 1):
        warn(
            f"{parameter} has no covariates, so {name} is not used. Leave it out.",
            SpecificationWarning,
        )
