# The nodes of one subject's integral.

from ngme_core.lanes.integrals.integrand cimport MOST_EFFECTS, Integrand
from ngme_core.lanes.integrals.modes cimport Modes
from ngme_core.lanes.vectors.arena cimport Arena

cdef enum:
    MOST_ON_AXIS = 4096  # nodes


cdef struct Accuracy:
    double roughness  # the most that passes; see lattice.pyx
    Py_ssize_t most_nodes  # of one lattice


cdef struct Nodes:
    # Each array is aligned, and may be read as vectors.
    Py_ssize_t count
    double* x[MOST_EFFECTS]
    double* log_weight
    double* term  # the weight times the integrand, over the largest of its lattice
    double log_largest  # of the terms
    double error  # relative, of the integral. It is 0 unless a lattice has run out of nodes.

    # Of the lattice in hand, for each place along each axis.
    double* offset[MOST_EFFECTS]
    double* log_spacing[MOST_EFFECTS]
    double* mass[MOST_EFFECTS]


cdef void reserve_nodes(Nodes* nodes, Arena* arena, Accuracy accuracy) noexcept nogil
cdef void place_nodes(Nodes* nodes, const Integrand* integrand, const Modes* modes, Accuracy accuracy) noexcept nogil
cdef void marginal_along(
    Nodes* nodes,
    const Integrand* integrand,
    const Modes* modes,
    Accuracy accuracy,
    const double* direction,
    int count,
    double* values,
    double* masses,
) noexcept nogil
