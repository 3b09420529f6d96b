"""Detect separation, under which a logistic regression has no finite estimate.

The data are separated if some direction of the coefficients raises the log odds of events and
lowers those of the other cases, or leaves them as they are (Albert and Anderson 1984). Newton's
method then runs off along that direction, and so reveals it.
"""

import numpy as np
from scipy import special

from bcell._typing import Array

#: Logistic regression converges in far fewer steps unless it is separated.
_MOST_STEPS = 40
#: It has converged when no case's log odds change by this much.
_CONVERGED = 1e-6
#: Log odds beyond this are worth a look: a separated fit adds about 1 to them in each step.
_LARGE_LOG_ODDS = 15.0
#: A step improves every case if no loss is more than this share of the largest gain.
_NEGLIGIBLE_LOSS = 1e-3
#: The information along a separating direction vanishes, so only what is rounding is cut off.
_SINGULAR = 1e-15


def separating_slopes(covariates: Array, is_event: Array) -> Array | None:
    """Return the direction in which the slopes of a logistic regression run off, or else None.

    With X = [1, covariates], the outcomes e and the fitted probabilities pi, Newton's step solves

        X' diag(pi (1 - pi)) X step = X' (e - pi).

    The result is the last step, without its intercept, if the steps do not converge. `covariates`
    is (n, k), centred and scaled, and `is_event` is (n,).
    """
    x = np.column_stack([np.ones(len(covariates)), covariates])
    log_odds = np.zeros(len(x))
    for _ in range(_MOST_STEPS):
        probabilities = special.expit(log_odds)
        complements = special.expit(-log_odds)
        information = (x.T * (probabilities * complements)) @ x
        score = np.where(is_event, complements, -probabilities) @ x
        step = np.linalg.lstsq(information, score, rcond=_SINGULAR)[0]
        changes = x @ step
        log_odds += changes
        if np.abs(changes).max() < _CONVERGED:
            return None
        # Only a separating direction improves every case's fit at once.
        gains = np.where(is_event, changes, -changes)
        improves_all = gains.min() > -_NEGLIGIBLE_LOSS * gains.max()
        if improves_all and np.abs(log_odds).max() > _LARGE_LOG_ODDS:
            break
    return np.asarray(step[1:])
