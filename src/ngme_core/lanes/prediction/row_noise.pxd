# Summing out the V of a row's noise.

from libc.math cimport M_PI

from ngme_core.lanes.prediction.cloud cimport Cloud
from ngme_core.lanes.prediction.lookahead cimport NextRow
from ngme_core.lanes.vectors.normal cimport log_between, log_tail
from ngme_core.lanes.vectors.simd cimport splat, vd, vf, vlog, vsqrt

cdef void sum_near_noise(Cloud* cloud, const NextRow* row, vf* errors, vf* variances) noexcept nogil
cdef vd sum_far_noise(Cloud* cloud, const NextRow* row, vd error, vd variance, vd* chosen_V) noexcept nogil


cdef inline vd log_chance(vd surprise, vd variance, const NextRow* row) noexcept nogil:
    """A Normal's log-density at `surprise` from its mean, or the log of its chance to lie in a censored row's range."""
    if row.half:
        return log_between((surprise - row.half) / vsqrt(variance), splat(2.0 * row.half) / vsqrt(variance))
    if row.side:
        return log_tail(row.side * surprise / vsqrt(variance))
    return -0.5 * (vlog((2.0 * M_PI) * variance) + surprise * (surprise / variance))
