"""The baseline hazard h0 of one cause, with its parameters b. Each stratum of the subjects has its own.

    Weibull:    h0(t) = shape t^(shape - 1),  for shape = exp(b[0])
    piecewise:  h0(t) = 1 up to knots[0], and exp(b[i]) from knots[i] up to the next knot
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from ngme_core.lanes.vectors.buffers cimport doubles, integers, writable_doubles
from ngme_core.lanes.vectors.simd cimport (
    LANES, clear, if_less, lanes, or_one, pieces_of, rcp, splat, vd, vexp, vlog, vmax, vmin, where_positive,
)


cdef BaselineArrays baseline_arrays_of(object baselines) except *:
    """From Python's `Baselines`, which must outlive the result."""
    cdef BaselineArrays arrays
    arrays.weibull = baselines.weibull
    arrays.strata, arrays.size = baselines.knots.shape
    if arrays.size > MOST_KNOTS:
        raise ValueError(f"a baseline can have at most {<int>MOST_KNOTS} knots")
    arrays.knots = doubles(baselines.knots, "knots", (arrays.strata, arrays.size))
    arrays.starts = integers(baselines.starts, "starts", (arrays.strata + 1,))
    sizes = np.diff(baselines.starts)
    allowed_sizes = [1] if arrays.weibull else range(arrays.size + 1)
    if arrays.starts[0] != 0 or not np.isin(sizes, allowed_sizes).all() or sizes.max(initial=-1) != arrays.size:
        raise ValueError("the baselines' starts do not match their knots")
    return arrays


cdef void choose_strata(Baseline* baseline, const BaselineArrays* arrays, const int64_t* stratum) noexcept nogil:
    """Give each lane the knots of its `stratum`."""
    cdef int i, lane
    baseline.arrays = arrays
    baseline.weibull = arrays.weibull
    baseline.size = arrays.size
    for lane in range(LANES):
        baseline.stratum[lane] = stratum[lane]
        for i in range(arrays.size):
            lanes(baseline.knots + i)[lane] = arrays.knots[stratum[lane] * arrays.size + i]
    baseline.knots[arrays.size] = splat(INFINITY)


cdef void set_baseline(Baseline* baseline, const double* all_b) noexcept nogil:
    """Give each lane its stratum's b."""
    cdef const int64_t* start
    cdef int i, lane
    clear(baseline.b, baseline.size)
    for lane in range(LANES):
        start = baseline.arrays.starts + baseline.stratum[lane]
        for i in range(start[1] - start[0]):
            lanes(baseline.b + i)[lane] = all_b[start[0] + i]
    for i in range(baseline.size):
        baseline.exp_b[i] = vexp(baseline.b[i])


cdef void spread_over_strata(const Baseline* baseline, const vd* by_b, vd* by_all_b) noexcept nogil:
    """Put each lane's scores of b in its stratum's places among those of all strata, which are zero on entry."""
    cdef const int64_t* start
    cdef int i, lane
    for lane in range(LANES):
        start = baseline.arrays.starts + baseline.stratum[lane]
        for i in range(start[1] - start[0]):
            lanes(by_all_b + start[0] + i)[lane] = lanes(<vd*>by_b + i)[lane]


cdef inline vd weibull_mass(vd shape, vd low, vd high, vd* slopes) noexcept nogil:
    """high^shape - low^shape."""
    cdef vd log_low_power = shape * vlog(or_one(low))
    cdef vd log_high_power = shape * vlog(or_one(high))
    cdef vd low_power = where_positive(low, vexp(log_low_power))
    cdef vd high_power = where_positive(high, vexp(log_high_power))
    cdef vd mass = vmax(high_power - low_power, splat(0.0))
    slopes[0] = (high_power * log_high_power - low_power * log_low_power) / or_one(mass)
    return mass


cdef inline vd piecewise_mass(const Baseline* baseline, vd low, vd high, vd* slopes) noexcept nogil:
    """The sum over the pieces of their height times their overlap with the interval."""
    cdef vd zero = splat(0.0)
    cdef vd mass = vmax(vmin(high, baseline.knots[0]) - low, zero)
    cdef vd overlap
    cdef int i
    for i in range(baseline.size):
        overlap = vmin(high, baseline.knots[i + 1]) - vmax(low, baseline.knots[i])
        slopes[i] = baseline.exp_b[i] * vmax(overlap, zero)
        mass += slopes[i]
    cdef vd scale = rcp(or_one(mass))
    for i in range(baseline.size):
        slopes[i] *= scale
    return mass


cdef vd baseline_mass(const Baseline* baseline, vd low, vd high, vd* slopes) noexcept nogil:
    """The integral of h0 from `low` to `high`. `slopes` gets the derivatives of its log in b."""
    if baseline.weibull:
        return weibull_mass(baseline.exp_b[0], low, high, slopes)
    return piecewise_mass(baseline, low, high, slopes)


cdef vd log_baseline_at(const Baseline* baseline, vd t, vd* slopes) noexcept nogil:
    """log h0(t). `slopes` gets its derivatives in b. Where t is 0, all are 0."""
    cdef vd total = splat(0.0)
    cdef vd log_t, before_end
    cdef int i
    if baseline.weibull:
        log_t = vlog(or_one(t))
        slopes[0] = where_positive(t, 1.0 + baseline.exp_b[0] * log_t)
        return where_positive(t, baseline.b[0] + (baseline.exp_b[0] - 1.0) * log_t)
    for i in range(baseline.size):
        before_end = if_less(baseline.knots[i + 1], t, splat(0.0), splat(1.0))
        slopes[i] = where_positive(t - baseline.knots[i], before_end)
        total += baseline.b[i] * slopes[i]
    return total


def baseline_masses(baselines, all_b, stratum, low, high):
    """The integral of h0 over each interval, in the `stratum` that goes with it."""
    cdef BaselineArrays arrays = baseline_arrays_of(baselines)
    cdef const double* parameters = doubles(all_b, "b", (baseline_parameters(&arrays),))
    cdef Py_ssize_t n = len(low)
    cdef const int64_t* strata = integers(stratum, "stratum", (n,))
    if not np.isin(stratum, range(arrays.strata)).all():
        raise ValueError("there is no such stratum")
    cdef const double* starts = doubles(low, "low", (n,))
    cdef const double* ends = doubles(high, "high", (n,))
    result = np.empty(n)
    cdef double* masses = writable_doubles(result, "masses", (n,))

    cdef Baseline baseline
    cdef int64_t lane_strata[LANES]
    cdef vd slopes[MOST_KNOTS]
    cdef vd start, end, mass
    cdef Py_ssize_t vector, first, k
    cdef int lane
    for vector in range(pieces_of(n, LANES)):
        first = vector * LANES
        for lane in range(LANES):
            k = min(first + lane, n - 1)
            lanes(&start)[lane] = starts[k]
            lanes(&end)[lane] = ends[k]
            lane_strata[lane] = strata[k]
        choose_strata(&baseline, &arrays, lane_strata)
        set_baseline(&baseline, parameters)
        mass = baseline_mass(&baseline, start, end, slopes)
        for lane in range(min(LANES, n - first)):
            masses[first + lane] = lanes(&mass)[lane]
    return result
