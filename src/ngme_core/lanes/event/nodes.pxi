# What Python hands over of an event whose hazard depends on the signal.
#
# The hazard is integrated over nodes, each of which ends a step of the mesh and stands for an interval of time:
#
#     eta = w'gamma + sum over links of alpha signal,     signal = offset + x'beta + d'U + the levels, or the slopes
#     log S = sum over nodes of count (log h0(high) + eta) - mass exp(eta)
#
# A link is the signal's value or its rate. A node's mass is the integral of h0 over its interval, and its count is 1
# if the event happened at the interval's end.
#
# Needs: Baseline (baseline.pxi), Shape (state.pxi).

cdef enum:
    MOST_LINKS = 2

cdef enum:
    # A node's numbers. For each link there follow its offset, its x (p) and its d (q).
    LOW, HIGH, COUNT, LINKS


cdef struct Nodes:
    int links  # 0 if there is no event
    int derivative[MOST_LINKS]  # 0 for the value, 1 for the rate
    int covariates
    int width  # of a node's numbers
    Baseline baseline
    const int64_t* of_step  # (steps); -1 for none
    const double* numbers  # (nodes, width)
    const double* W  # (subjects, covariates)


cdef Nodes nodes_of(given, Py_ssize_t steps, Py_ssize_t subjects, int columns) except *:
    """From Python's `Nodes`, or None. X and D have so many `columns` together."""
    cdef Nodes nodes
    cdef int i
    nodes.links = nodes.covariates = nodes.width = nodes.baseline.size = 0
    if given is None:
        return nodes
    cdef const int64_t[::1] of_step = given.of_step
    cdef const double[:, ::1] numbers = given.numbers
    cdef const double[:, ::1] W = given.W
    if tuple(given.derivatives) not in ((0,), (1,), (0, 1)):
        raise ValueError("the links must be the value, the rate, or both")
    nodes.links, nodes.covariates, nodes.baseline = len(given.derivatives), W.shape[1], baseline_of(given.knots)
    nodes.width = LINKS + nodes.links * (1 + columns)
    for i in range(nodes.links):
        nodes.derivative[i] = given.derivatives[i]
    require(of_step, "of_step", (steps,))
    require(numbers, "numbers", (max(np.max(of_step) + 1, numbers.shape[0]), nodes.width))
    require(W, "W", (subjects, nodes.covariates))
    nodes.of_step, nodes.numbers, nodes.W = &of_step[0], &numbers[0, 0], &W[0, 0]
    return nodes


cdef void process_loadings(const Nodes* nodes, const double* alpha, Shape S, vd* load) noexcept nogil:
    """eta's loadings on the processes' entries of the state. A process with no slope has no part in the rate."""
    cdef int c, i
    clear(load, S.r)
    for c in range(S.count):
        for i in range(nodes.links):
            if nodes.derivative[i] < order_of(form_of(S, c)):
                load[level_of(S, c) + nodes.derivative[i]] = splat(alpha[i])
