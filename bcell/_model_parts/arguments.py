"""The keywords that describe a model and its data, and the variables that its formulas may use."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from bcell._data.incomplete.limits import LIMIT_KEYWORDS
from bcell._data.predictors import TABLE_KEYWORDS
from bcell._util.options import count

MODEL_KEYWORDS = ("family", "lmbda", "diagonal", "normalizer")
DATA_KEYWORDS = (*TABLE_KEYWORDS, "offset", "freq_weights", "weights", "missing", *LIMIT_KEYWORDS)


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the variables that a formula may use besides the columns of its table.

    As in statsmodels, `eval_env` is a mapping, an environment of patsy, -1 for no variables, or a
    number of frames above the user's own. The user's frame is `depth` above this function's caller.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace  # type: ignore[no-any-return]
    if eval_env == -1:
        return {}
    further = 0 if eval_env is None else count(eval_env, "eval_env, unless a dict,", 0)
    frame = inspect.currentframe()
    for _ in range(1 + depth + further):
        if frame is None:
            break
        frame = frame.f_back
    if frame is None:
        raise ValueError(f"eval_env is {eval_env}, but the caller has fewer frames above it.")
    return ChainMap(dict(frame.f_locals), frame.f_globals)
