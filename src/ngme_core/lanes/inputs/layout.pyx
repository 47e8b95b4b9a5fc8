"""Laying out theta."""

from ngme_core.lanes.inputs.baseline cimport baseline_parameters
from ngme_core.lanes.inputs.event cimport CauseArrays, EventArrays
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES, MOST_PROCESSES

PROCESS_LIMIT = MOST_PROCESSES
NOISE_LIMIT = MOST_NOISES

cdef int PARAMETERS_BEFORE_RATES = 3  # in a PartParameters


cdef int lay_out_cause(CauseLayout* at, const CauseArrays* cause, int links, int start) noexcept nogil:
    """Return where the next parameters start."""
    cdef int link
    at.intercepts = start
    at.coefficients = at.intercepts + cause.baselines.strata
    start = at.coefficients + cause.covariates
    for link in range(links):
        at.alpha[link] = NO_LINK
        if cause.has_link[link]:
            at.alpha[link] = start
            start += 1
    at.baseline = start
    return start + baseline_parameters(&cause.baselines)


cdef Layout lay_out(int p, int s, const EventArrays* event, int q, object rates, object shared, int noises) except *:
    """For p fixed effects, s terms of the noise's scale, and processes with these numbers of `rates`.

    `shared` says of each process whether it has loadings.
    """
    if len(rates) > MOST_PROCESSES:
        raise ValueError(f"there can be at most {PROCESS_LIMIT} processes")
    if not 1 <= noises <= MOST_NOISES:
        raise ValueError(f"there must be from 1 to {NOISE_LIMIT} noises")
    cdef Layout at
    cdef int i
    at.gamma = p
    at.event = p + s

    cdef int start = at.event
    for i in range(event.causes):
        start = lay_out_cause(at.cause + i, event.cause + i, event.links, start)
    at.root = start
    at.skew = at.root + q * q
    at.effects_nu = at.skew + q
    at.parts = at.effects_nu + 1

    start = at.parts
    for i in range(len(rates)):
        at.process[i] = start
        start += PARAMETERS_BEFORE_RATES + rates[i]
        at.loadings[i] = NO_LOADINGS
        if shared[i]:
            at.loadings[i] = start
            start += noises
    for i in range(noises):
        at.noise[i] = start
        start += PARAMETERS_BEFORE_RATES
    at.size = start
    return at


cdef object places_of_part(int start):
    return {"log_sigma": start, "mu": start + 1, "log_nu": start + 2, "log_rates": start + PARAMETERS_BEFORE_RATES}


def layout(int leading, int q, rates, shared, int noises):
    """For Python: where the parameters start that follow the `leading` ones, which are beta, gamma and the event's."""
    cdef EventArrays no_event
    no_event.causes = 0
    cdef Layout at = lay_out(leading, 0, &no_event, q, rates, shared, noises)
    return {
        "root": at.root,
        "skew": at.skew,
        "effects_nu": at.effects_nu,
        "processes": [places_of_part(at.process[i]) for i in range(len(rates))],
        "noises": [places_of_part(at.noise[i]) for i in range(noises)],
        "size": at.size,
    }
