"""The difference between the log-likelihoods at two points of one model: the integral of the score along a path.

Its error grows with the path's length in standard errors, and not with the cohort's size as that of a likelihood does.
"""

from collections.abc import Mapping

import numpy as np

from ngme.data.design import Rows
from ngme.engine.cohort import Cohort
from ngme.engine.pool import Pool
from ngme.engine.shard import Engine, Shard
from ngme.inference.estimate import Estimate
from ngme.inference.newton import monte_carlo_errors
from ngme.inference.path import Node, path_nodes
from ngme.inference.scaling import check_and_scale
from ngme.inference.stages.tuning import TUNING
from ngme.model.coordinates import Coordinates
from ngme_core.banded import Run
from ngme_core.threads import one_blas_thread

GOAL = 0.1  # the error to aim for, where the sweeps allow
_NODES = 6  # of Gauss and Legendre's rule, which is then exact for a log-likelihood of degree 12 along the path
_FURTHEST = 100.0  # in log-likelihood. Beyond it that rule is too coarse, and the verdict is plain from each llf.
_TRIPS = 8  # into which the sweeps are cut, if each node then has the least
_LEAST_SWEEPS = 8  # at a node, on one trip
_LEAST_TRIPS = 4
_MOVING_BURN = 2  # sweeps of each chain on reaching a node. What lag is left cancels, as trips go both ways in turn.


def _integral(cohort: Cohort, coords: Coordinates, nodes: list[Node], budget: float) -> tuple[float, float] | None:
    """With its error, or None if it is too large. The first third of the trips along the path is a burn-in."""
    batches: list[int] = []
    values: list[tuple[float, int]] = []  # of each trip, with its sweeps at a node
    spent = 0.0
    while True:
        sweeps = max(2 * int(budget / (2 * _TRIPS * len(nodes) * cohort.effort)), _LEAST_SWEEPS)
        batches.append(cohort.new_batch(batches))
        nodes = nodes[::-1]
        slopes = [cohort.slope(coords, *node, Run(sweeps, _MOVING_BURN), batches[-1]) for node in nodes]
        value, variance = np.sum(slopes, axis=0)
        if not abs(value) < _FURTHEST:
            return None
        values.append((value, sweeps))
        spent += len(nodes) * (sweeps + 2 * _MOVING_BURN) * cohort.effort

        kept = 2 * (len(batches) // 3)  # as many trips each way
        spread = cohort.spread(batches[-kept:]) if len(batches) >= _LEAST_TRIPS else None
        if spread:
            error = monte_carlo_errors(np.full((1, 1), len(nodes)), spread.noise, spread.gap).item()
            if error <= GOAL or spent >= budget:
                trips, weights = np.transpose(values[-kept:])
                return float(np.average(trips, weights=weights)), error
        if len(batches) > 2 * _TRIPS + _LEAST_TRIPS and not spread:  # a shard is rebuilt again and again
            return None
        well_mixed = TUNING.autocorrelation * variance / (len(nodes) * cohort.steps)
        cohort.reallocate(coords, np.full((1, 1), 1 / np.sqrt(max(well_mixed, 1e-30))))


def gain_over(
    pool: Pool[Rows], estimate: Estimate, values: Mapping[str, float], engine: Engine, sweeps: float
) -> tuple[float, float] | None:
    """The log-likelihood at the estimate less that at these values, and its error. None if they are far apart."""
    model = estimate.model
    with one_blas_thread():
        basis = check_and_scale(pool, model, {})[2]
        coords = Coordinates(model, estimate.units, basis, {})
        start, end = (coords.encode(np.zeros(coords.size), own) for own in (values, estimate.values))
        shapes = coords.index([name for part in coords.parts.values() for name in part.nus])
        shards = pool.derive(Shard, model, estimate.units, basis, engine)
        cohort = Cohort(shards, np.random.default_rng([estimate.seed, 5]), engine.sums_out)
        budget = max(sweeps, TUNING.cheap_steps / cohort.steps)
        return _integral(cohort, coords, path_nodes(start, end, shapes, _NODES), budget)
