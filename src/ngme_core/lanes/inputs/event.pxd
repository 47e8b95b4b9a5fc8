# An event whose hazard depends on the signal. It has one cause, or several that compete.
#
# The hazard is integrated over nodes, which all causes share. A node ends a step of the mesh, and stands for an
# interval of time. A link is the value or the rate of the signal that the rows of one noise measure, and each cause
# uses some of the links:
#
#     signal = offset + x'beta + d'U + the processes' levels, or their slopes, each times its loading
#     eta    = the stratum's intercept + w'coefficients + sum over the cause's links of alpha signal
#     log S  = sum over causes and nodes of  events (log h0(high) + eta) - mass exp(eta)
#
# A node's mass is the integral of the cause's h0 over its interval. S is the event's factor in the likelihood.

from libc.stdint cimport int64_t

from ngme_core.lanes.inputs.baseline cimport BaselineArrays
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES

cdef enum:
    MOST_LINKS = 2 * MOST_NOISES
    MOST_CAUSES = 4

cdef extern from *:
    const double LARGEST_ETA "300.0"  # so that a sum of hazards cannot overflow


cdef struct NodeArrays:
    # Python's `NodeDesign`.
    const double* low  # (nodes): the start of the interval,
    const double* high  # and its end
    const double* events  # (nodes, causes): 1 if the cause struck at that end
    const double* offset  # (nodes, links)
    const double* X  # (nodes, links, p)
    const double* D  # (nodes, links, q)
    const double* W  # (nodes, covariates): those of one cause after another


cdef struct CauseArrays:
    int covariates
    int first_covariate  # its first column of W
    bint has_link[MOST_LINKS]
    BaselineArrays baselines
    const int64_t* stratum  # (subjects)


cdef struct EventArrays:
    # Python's `Nodes`.
    int causes  # 0 if there is no event
    int links
    int covariates  # of all causes
    int noise[MOST_LINKS]
    int derivative[MOST_LINKS]  # 0 for the value, 1 for the rate
    CauseArrays cause[MOST_CAUSES]
    const int64_t* node_of_step  # -1 for none
    NodeArrays nodes


cdef NodeArrays node_arrays_of(object design, const EventArrays* event, Py_ssize_t n, int p, int q) except *
cdef int read_event(
    EventArrays* event, object nodes, Py_ssize_t steps, Py_ssize_t subjects, int p, int q, int noises
) except -1
