"""Reading the event's arrays; event.pxd has the model."""

import numpy as np

from ngme_core.lanes.inputs.baseline cimport baseline_arrays_of
from ngme_core.lanes.vectors.buffers cimport doubles, integers

CAUSE_LIMIT = MOST_CAUSES


cdef NodeArrays node_arrays_of(object design, const EventArrays* event, Py_ssize_t n, int p, int q) except *:
    """From Python's `NodeDesign`, which must have n nodes."""
    cdef NodeArrays nodes
    nodes.low = doubles(design.low, "the nodes' low", (n,))
    nodes.high = doubles(design.high, "the nodes' high", (n,))
    nodes.events = doubles(design.events, "the nodes' events", (n, event.causes))
    nodes.offset = doubles(design.offset, "the nodes' offset", (n, event.links))
    nodes.X = doubles(design.X, "the nodes' X", (n, event.links, p))
    nodes.D = doubles(design.D, "the nodes' D", (n, event.links, q))
    nodes.W = doubles(design.W, "the nodes' W", (n, event.covariates))
    return nodes


cdef CauseArrays cause_arrays_of(object cause, int links, Py_ssize_t subjects) except *:
    """From Python's `Cause`."""
    cdef CauseArrays arrays
    cdef int link
    if cause.covariates < 0:
        raise ValueError("a cause cannot have a negative number of covariates")
    arrays.covariates = cause.covariates
    arrays.baselines = baseline_arrays_of(cause.baselines)
    arrays.stratum = integers(cause.stratum, "stratum", (subjects,))
    if np.min(cause.stratum) < 0 or np.max(cause.stratum) >= arrays.baselines.strata:
        raise ValueError("each subject's stratum must have a baseline")
    if list(cause.links) != sorted(set(cause.links) & set(range(links))):
        raise ValueError("a cause's links must be among the event's, in rising order")
    for link in range(links):
        arrays.has_link[link] = link in cause.links
    return arrays


cdef int read_links(EventArrays* event, object links, int noises) except -1:
    """From Python's `Link`s."""
    cdef int i
    possible = {(noise, derivative) for noise in range(noises) for derivative in (0, 1)}
    if list(links) != sorted(possible.intersection(links)):
        raise ValueError("each link must be the value or the rate for a noise, in rising order")
    event.links = len(links)
    for i in range(event.links):
        event.noise[i] = links[i].noise
        event.derivative[i] = links[i].derivative
    return 0


cdef int read_event(
    EventArrays* event, object nodes, Py_ssize_t steps, Py_ssize_t subjects, int p, int q, int noises
) except -1:
    """Fill `event` from Python's `Nodes`, or None. There are at most MOST_NOISES `noises`."""
    cdef int i
    event.causes = 0
    event.links = 0
    event.covariates = 0
    if nodes is None:
        return 0
    read_links(event, nodes.links, noises)
    if not 1 <= len(nodes.causes) <= MOST_CAUSES:
        raise ValueError(f"an event must have from 1 to {CAUSE_LIMIT} causes")
    event.causes = len(nodes.causes)
    for i in range(event.causes):
        event.cause[i] = cause_arrays_of(nodes.causes[i], event.links, subjects)
        event.cause[i].first_covariate = event.covariates
        event.covariates += event.cause[i].covariates
    event.node_of_step = integers(nodes.of_step, "of_step", (steps,))
    count = max(np.max(nodes.of_step) + 1, len(nodes.design.low))
    event.nodes = node_arrays_of(nodes.design, event, count, p, q)
    return 0
