"""One replicate of each kind of bootstrap: draw a sample from a seed, and refit the model to it.

These objects are what parallel workers are sent.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bcell._data.incomplete.recensoring import censored_again
from bcell._data.surveys import Units
from bcell._estimation.estimate import Estimate
from bcell._estimation.problem import Problem
from bcell._estimation.search.refits import WarmStart, reweighted_maximum
from bcell._inference.replicates import Refit, refit
from bcell._prediction.query import Query
from bcell._typing import Array


@dataclass(frozen=True, eq=False)
class NonparametricReplicate:
    """Refit to cases, clusters or a survey's units that are drawn with replacement.

    A row that is drawn several times is not copied, but gets that frequency weight.
    """

    problem: Problem
    #: None to draw cases; each row's cluster, as a code from 0; or the design of a survey.
    units: Array | Units | None
    #: The fit's log smoothing parameters. They are not chosen again, because repeated cases
    #: would pass for real detail.
    log_smoothing: Array | None
    #: The maxima of the original likelihood, if they can spare the refit a whole search.
    warm_starts: list[WarmStart]

    def __call__(self, seed: np.random.SeedSequence) -> Refit:
        counts = self._draw_counts(np.random.default_rng(seed))
        drawn = np.flatnonzero(counts)
        sample = replace(self.problem.sample.take(drawn), freq_weights=counts[drawn].astype(float))
        problem = self.problem.on(sample)
        if not self.warm_starts:
            return refit(problem, self.log_smoothing)
        assert problem.weights is not None
        objective = self.problem.objective
        shortcut = partial(reweighted_maximum, objective, self.warm_starts, drawn, problem.weights)
        return refit(problem, shortcut=shortcut)

    def _draw_counts(self, rng: np.random.Generator) -> Array:
        """Return how many cases each row stands for in the new sample.

        The result is (rows,). Cases are drawn as many times as there are cases, and clusters as
        many times as there are clusters. In a survey, a stratum of m units gives m - 1 draws, each
        of which counts m / (m - 1) times (Rao and Wu 1988), so those counts need not be whole.
        """
        frequencies = self.problem.sample.freq_weights
        if frequencies is None:
            frequencies = np.ones(len(self.problem.sample.endog))
        if self.units is None:
            return rng.multinomial(self.problem.nobs, frequencies / frequencies.sum())
        if isinstance(self.units, Units):
            return np.asarray(self.units.resampled(rng) * frequencies)
        n_clusters = self.units.max() + 1
        drawn_clusters = rng.integers(n_clusters, size=n_clusters)
        times_drawn = np.bincount(drawn_clusters, minlength=n_clusters)
        return np.asarray(times_drawn[self.units] * frequencies)


@dataclass(frozen=True, eq=False)
class ParametricReplicate:
    """Refit to new responses from the fitted laws, at the same covariates.

    The new responses are censored at the original limits, and are missing in the same cells.
    """

    problem: Problem
    estimate: Estimate

    def __call__(self, seed: np.random.SeedSequence) -> Refit:
        sample = self.problem.sample
        if sample.freq_weights is not None:
            # Each case that a row counts gets a draw of its own.
            row_of_case = np.repeat(np.arange(len(sample.endog)), sample.freq_weights.astype(int))
            sample = replace(sample.take(row_of_case), freq_weights=None)

        laws = Query(sample.schema, sample.rows).laws(self.estimate)
        responses = laws.sample(np.random.default_rng(seed))
        bounds = None
        if sample.bounds is not None and sample.limits is not None:
            bounds = censored_again(responses, sample.bounds, sample.limits)
            responses = bounds.values
        return refit(self.problem.on(replace(sample, endog=responses, bounds=bounds)))
