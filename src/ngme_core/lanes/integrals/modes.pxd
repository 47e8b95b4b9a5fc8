# The peaks of an integrand.

from ngme_core.lanes.integrals.integrand cimport MOST_EFFECTS, Integrand

cdef enum:
    MOST_MODES = 4


cdef struct Mode:
    double x[MOST_EFFECTS]
    double height  # the log of the integrand
    double gradient[MOST_EFFECTS]
    double cholesky[MOST_EFFECTS][MOST_EFFECTS]  # C, lower, of the curvature C C'


cdef struct Modes:
    int count
    Mode mode[MOST_MODES]  # the one with the most mass is first
    double* curvatures  # (rows): of each row in its signal, at the first mode


cdef void find_modes(Modes* modes, const Integrand* integrand) noexcept nogil
cdef void solve_transposed(const Mode* mode, double* x, int q) noexcept nogil
cdef void move_of_mode(const Modes* modes, const Integrand* old, const Integrand* new, double* move) noexcept nogil
