# The baseline hazard; see baseline.pyx.

from libc.stdint cimport int64_t

from ngme_core.lanes.vectors.simd cimport LANES, vd

cdef enum:
    MOST_KNOTS = 15


cdef struct BaselineArrays:
    # Python's `Baselines`: one for each stratum.
    bint weibull
    int strata
    int size  # of the longest b
    const int64_t* starts  # stratum s has the entries starts[s] to starts[s + 1] of all strata's b
    const double* knots  # (strata, size)


cdef struct Baseline:
    # That of each lane's stratum. A lane with a shorter b has zeros after it, and knots at infinity.
    const BaselineArrays* arrays
    bint weibull
    int size
    int64_t stratum[LANES]
    vd knots[MOST_KNOTS + 1]  # with infinity after the last
    vd b[MOST_KNOTS]
    vd exp_b[MOST_KNOTS]


cdef BaselineArrays baseline_arrays_of(object baselines) except *
cdef void choose_strata(Baseline* baseline, const BaselineArrays* arrays, const int64_t* stratum) noexcept nogil
cdef void set_baseline(Baseline* baseline, const double* all_b) noexcept nogil
cdef void spread_over_strata(const Baseline* baseline, const vd* by_b, vd* by_all_b) noexcept nogil
cdef vd baseline_mass(const Baseline* baseline, vd low, vd high, vd* slopes) noexcept nogil
cdef vd log_baseline_at(const Baseline* baseline, vd t, vd* slopes) noexcept nogil


cdef inline int baseline_parameters(const BaselineArrays* arrays) noexcept nogil:
    """The length of all strata's b."""
    return arrays.starts[arrays.strata]
