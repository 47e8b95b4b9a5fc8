# The layout of theta, the vector of all parameters. A score has the same layout.

from ngme_core.lanes.inputs.event cimport MOST_CAUSES, MOST_LINKS, EventArrays
from ngme_core.lanes.processes.dynamics cimport MOST_RATES
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES, MOST_PROCESSES
from ngme_core.lanes.vectors.simd cimport vd

cdef enum:
    NO_LINK = -1
    NO_LOADINGS = -1


cdef struct PartParameters:
    # Of a process or a noise. The rates that it lacks have no room in theta.
    double log_sigma
    double mu
    double log_nu
    double log_rates[MOST_RATES]


cdef struct PartScores:
    vd log_sigma
    vd mu
    vd log_nu
    vd log_rates[MOST_RATES]


cdef struct CauseLayout:
    int intercepts  # one for each stratum
    int coefficients  # of its covariates
    int alpha[MOST_LINKS]  # for each link of the event; NO_LINK if the cause lacks it
    int baseline  # one stratum's b after another


cdef struct Layout:
    # Where each group of parameters starts. beta is first.
    int gamma  # log(1 / g) = a row's offset + its columns of S times gamma
    int event  # all causes
    CauseLayout cause[MOST_CAUSES]
    int root  # of the effects' covariance, q × q by rows
    int skew  # their mu
    int effects_nu  # its log
    int parts  # all processes and noises
    int process[MOST_PROCESSES]
    int loadings[MOST_PROCESSES]  # after a shared process's rates, one for each noise; else NO_LOADINGS
    int noise[MOST_NOISES]
    int size


cdef Layout lay_out(int p, int s, const EventArrays* event, int q, object rates, object shared, int noises) except *


cdef inline const PartParameters* parameters_at(const double* theta, int start) noexcept nogil:
    return <const PartParameters*>(theta + start)


cdef inline PartScores* scores_at(vd* score, int start) noexcept nogil:
    return <PartScores*>(score + start)


cdef inline void read_alphas(const CauseLayout* at, int links, const double* theta, double* alpha) noexcept nogil:
    """A cause's alpha for each link of the event, with 0 for those that it lacks."""
    cdef int link
    for link in range(links):
        alpha[link] = 0.0 if at.alpha[link] == NO_LINK else theta[at.alpha[link]]
