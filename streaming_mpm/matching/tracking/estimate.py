"""Fit the cost-to-go model to its moments, and turn what it predicts into discounts."""

import numpy as np

from streaming_mpm.matching.compiled import hot, hot_kernel, inlined
from streaming_mpm.matching.costs.scratch import ints
from streaming_mpm.matching.tracking import tuning
from streaming_mpm.matching.tracking.features import (
    COUNT,
    INVERSE_AGE,
    MEAN_GAP,
    NEXT_STEP,
    PRICE,
    SLACK,
    STEP,
    Observed,
)
from streaming_mpm.model.arrays import NONE, Floats, Ints

_LARGEST_DISCOUNT = 1e300
_LEAST_VARIANCE = 1e-6
"""The ridge takes each feature to vary by this much more, so that a constant one gets no weight."""


def estimate(
    observed: Observed,
    moments: Floats,
    horizon: float,
    unit: float,
    deviations: float,
    previous: tuple[Ints, Ints, int],
    penalty: float,
    own_penalties: Floats,
) -> tuple[float, Floats]:
    """Return `stages` and a discount for each observed pair, of which there must be some.

    A pair is expected to cost `stages` × (its cost now − its discount) while it lasts. An untracked
    pair is taken to drift worse than the mean by `deviations`. A new pair that is very stable pays
    less of its penalty, which `own_penalties` gives unless it is empty. `previous` has the rows and
    the columns of the pairs in force, and the number of columns.
    """
    amounts, scratch = np.empty(len(observed[0])), np.empty(previous[2] + 8)
    terms = horizon, unit, deviations, penalty
    fit = np.empty((COUNT + 1, COUNT + 1))
    return _estimate(
        observed, moments, terms, previous, own_penalties, amounts, fit, scratch
    ), amounts


@hot_kernel
def _estimate(
    observed: Observed,
    moments: Floats,
    terms: tuple[float, float, float, float],
    previous: tuple[Ints, Ints, int],
    own_penalties: Floats,
    amounts: Floats,
    fit: Floats,
    scratch: Floats,
) -> float:
    """Write the discounts to `amounts`. `fit` is room for the model's equations and its weights."""
    (rows, cols, _, values, stability), (horizon, unit, deviations, penalty) = observed, terms
    weights = fit[COUNT][:COUNT]
    _fit_weights(moments, horizon, values, fit, weights)
    stages = 1 + weights[SLACK]
    prior = _predict_drift(observed, weights, penalty / unit, deviations, amounts)
    owner, _ = owners(previous[0], previous[1], previous[2], scratch)
    for k in range(len(rows)):
        waived = max(1 / stages - 1 / stability[k], 0.0) * (owner[cols[k]] != rows[k])
        waived *= own_penalties[k] if len(own_penalties) else penalty
        amounts[k] = min(max((prior - amounts[k]) * unit + waived, 0.0), _LARGEST_DISCOUNT)
    return float(stages)


@hot
def owners(rows: Ints, cols: Ints, n_cols: int, scratch: Floats) -> tuple[Ints, Floats]:
    """Return each column's row in a matching, or NONE, and the rest of the scratch."""
    owner, scratch = ints(scratch, n_cols)
    for col in range(n_cols):
        owner[col] = NONE
    for k in range(len(rows)):
        owner[cols[k]] = rows[k]
    return owner, scratch


@hot
def _predict_drift(
    observed: Observed, weights: Floats, penalty: float, deviations: float, drift: Floats
) -> float:
    """Write how far above its present cost each pair will be on average, and return the prior.

    The penalty and the drift are in units.
    """
    values, stability, stages, mean = observed[3], observed[4], 1 + weights[SLACK], 0.0
    is_trending = weights[STEP] + weights[NEXT_STEP] > 0
    limit = tuning.TREND_LIMIT * penalty if is_trending else np.inf
    for k in range(len(drift)):
        trend = weights[STEP] * values[k, STEP] + weights[NEXT_STEP] * values[k, NEXT_STEP]
        reversion = weights[MEAN_GAP] * values[k, MEAN_GAP]
        reversion += weights[INVERSE_AGE] * values[k, INVERSE_AGE]
        drift[k] = (_within(trend, limit) + reversion) / stages
        mean += drift[k]
    mean, total, squares = mean / len(drift), 0.0, 0.0
    for k in range(len(drift)):
        share = min(stages / stability[k], 1.0)
        drift[k] = _within(drift[k] - mean, tuning.DRIFT_LIMIT * penalty) * share
        total, squares = total + drift[k], squares + drift[k] * drift[k]
    mean = total / len(drift)
    return float(mean + deviations * np.sqrt(max(squares / len(drift) - mean * mean, 0.0)))


@inlined
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@hot
def _fit_weights(
    moments: Floats, horizon: float, values: Floats, system: Floats, weights: Floats
) -> None:
    """Write each feature's weight in the discounted sum of a pair's later costs.

    What is fitted is the difference from costs that stay as they are, so without evidence they are
    predicted to stay.
    """
    noise = 0.0
    for a in range(len(moments)):
        for b in range(len(moments)):
            system[a, b] = (1 + horizon) * moments[a, b] - horizon * moments[a, COUNT + b]
        system[a, a] += tuning.RIDGE * (moments[a, a] + _LEAST_VARIANCE)
        system[a, COUNT] = horizon * (1 + horizon) * (moments[a, COUNT + SLACK] - moments[a, SLACK])
    _solve(system, weights)
    weights[SLACK] = horizon + _within(weights[SLACK], horizon)
    for k in range(len(values)):
        noise += values[k, STEP] * values[k, STEP]
    factor = _shrinkage(weights, moments, noise / len(values) * horizon * horizon)
    for a in range(len(weights)):
        weights[a] *= factor


@hot
def _solve(system: Floats, solution: Floats) -> None:
    """Solve by Gauss–Jordan elimination with partial pivoting. The last column is the right side.

    An unknown that the system leaves open is 0.
    """
    size = len(solution)
    for a in range(size):
        pivot = a
        for row in range(a, size):
            pivot = row if abs(system[row, a]) > abs(system[pivot, a]) else pivot
        for b in range(size + 1):
            system[a, b], system[pivot, b] = system[pivot, b], system[a, b]
        for row in range(size):
            factor = system[row, a] / system[a, a] if row != a and system[a, a] else 0.0
            for b in range(size + 1):
                system[row, b] -= factor * system[a, b]
    for a in range(size):
        value = system[a, size] / system[a, a]
        solution[a] = value if abs(value) < np.inf else 0.0


@hot
def _shrinkage(weights: Floats, moments: Floats, noise: float) -> float:
    """Return the James–Stein factor. It is 0, giving greedy mode, if chance explains the fit.

    What the price alone explains does not count, so this sets the price's weight to 0.
    """
    weights[PRICE] = explained = along_price = 0.0
    for a in range(len(weights)):
        along_price += weights[a] * moments[PRICE, a]
        for b in range(len(weights)):
            explained += weights[a] * moments[a, b] * weights[b]
    if moments[PRICE, PRICE] > 0:
        explained -= along_price * along_price / moments[PRICE, PRICE]
    chance = tuning.SHRINKAGE * noise
    return 1 - chance / explained if explained > chance else 0.0 if chance else 1.0


def count_tenures(
    tenures: Ints, old_rows: Ints, old_cols: Ints, rows: Ints, cols: Ints, n_cols: int
) -> tuple[Ints, float, float]:
    """Return a matching's tenures, and the sums of 1 ÷ tenure over the old pairs kept and ended.

    The old pairs are given by their present positions, with NONE for an end that has left.
    """
    new = np.empty(len(rows), np.int64)
    old, scratch = (tenures, old_rows, old_cols), np.empty(2 * n_cols + 16)
    return new, *_count_tenures(old, rows, cols, n_cols, new, scratch)


@hot_kernel
def _count_tenures(
    old: tuple[Ints, Ints, Ints], rows: Ints, cols: Ints, n_cols: int, new: Ints, scratch: Floats
) -> tuple[float, float]:
    tenures, old_rows, old_cols = old
    owner, scratch = owners(rows, cols, n_cols, scratch)
    held, _ = ints(scratch, n_cols)
    for col in cols:
        held[col] = 0
    stayed = ended = 0.0
    for k in range(len(tenures)):
        if old_rows[k] | old_cols[k] >= 0 and owner[old_cols[k]] == old_rows[k]:
            held[old_cols[k]], stayed = tenures[k], stayed + 1 / tenures[k]
        else:
            ended += 1 / tenures[k]
    for k in range(len(rows)):
        new[k] = held[cols[k]] + 1
    return stayed, ended
