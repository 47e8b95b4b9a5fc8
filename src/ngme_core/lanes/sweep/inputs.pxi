# What Python hands to every kernel, checked once: a cohort's arrays, the families, and the layout of the parameters.
#
# Needs: FAMILIES (families/definitions.pxi), Dynamics (dynamics.pxi), Shape (state.pxi), event/nodes.pxi.

cdef enum:
    MOST_PARTS = MOST_PROCESSES + 2  # whose V are sampled: the processes, the noise, and the noise's one V a subject

cdef enum:
    # The parameters of a process or of the noise. The logs of a process's rates follow.
    LOG_SIGMA, MU, LOG_NU, LOG_RATES

# Sweeps between collapsed steps, which cost five Gibbs steps. Most chains need few.
cdef int COLLAPSE_SELDOM = 12
cdef int COLLAPSE_OFTEN = 3

PROCESS_LIMIT = MOST_PROCESSES


cdef struct Layout:
    # Where each block of the parameter vector starts. beta is first.
    int gamma  # log(1 / g) = a row's offset + its columns of S times gamma
    int event  # the coefficients of its covariates,
    int alpha  # of its links,
    int baseline  # and of its baseline
    int root  # of the effects' covariance, q × q by rows
    int skew  # their mu
    int effects_nu  # its log
    int process[MOST_PROCESSES]
    int noise
    int size


cdef Layout lay_out(int p, int s, int q, rates, Nodes nodes) except *:
    cdef Layout at
    cdef int c
    if len(rates) > MOST_PROCESSES:
        raise ValueError(f"there can be at most {PROCESS_LIMIT} processes")
    at.gamma, at.event, at.alpha = p, p + s, p + s + nodes.covariates
    at.baseline = at.alpha + nodes.links
    at.root = at.baseline + nodes.baseline.size
    at.skew, at.effects_nu = at.root + q * q, at.root + q * (q + 1)
    at.noise = at.effects_nu + 1
    for c in range(len(rates)):
        at.process[c] = at.noise
        at.noise += LOG_RATES + rates[c]
    at.size = at.noise + LOG_RATES
    return at


def layout(int leading, int q, rates):
    """For Python: the root's start, the skew's, the effects' log nu, the size, and the places of each part's log
    sigma, mu, log nu and first rate. The parts are the processes, with these numbers of rates, and then the noise.
    The `leading` parameters are those before the root.
    """
    cdef Layout at = lay_out(leading, 0, q, rates, nodes_of(None, 0, 0, 0))
    starts = [at.process[c] for c in range(len(rates))] + [at.noise]
    parts = [(start + LOG_SIGMA, start + MU, start + LOG_NU, start + LOG_RATES) for start in starts]
    return at.root, at.skew, at.effects_nu, at.size, parts


cdef struct Arrays:
    # Subject i owns steps first[i] to first[i + 1].
    Shape shape
    Layout layout
    const Dynamics* kinds[MOST_PROCESSES]
    int p
    int s
    Py_ssize_t subjects
    Py_ssize_t steps
    const int64_t* first
    const int64_t* row  # (steps); -1 for none
    const MeshCell* cells  # (steps, processes)
    const double* y  # (rows); NaN for a row that is not conditioned on
    const double* X  # (rows, p)
    const double* D  # (rows, q)
    const double* S  # (rows, s)
    const double* log_scale  # (rows), the offset; NULL if every g is 1
    const double* side  # (rows): -1 or 1 where the response lies below or above y, else 0; NULL if it never does
    Nodes nodes


cdef class Packed:
    """Rows and mesh of a cohort. Index arrays are checked here, once, so that the kernels need not."""

    cdef Arrays arrays
    cdef object owners

    def __cinit__(self, kinds, const int64_t[::1] first, const int64_t[::1] row, const MeshCell[:, ::1] cells,
                  const double[::1] y, const double[:, ::1] X, const double[:, ::1] D, const double[:, ::1] S,
                  const double[::1] log_scale, const double[::1] side, nodes):
        cdef Arrays* A = &self.arrays
        cdef Py_ssize_t steps = row.shape[0], rows = y.shape[0]
        cdef int c
        if first.shape[0] < 2 or first[0] != 0 or first[first.shape[0] - 1] != steps or np.diff(first).min() < 1:
            raise ValueError("first must rise from 0 to the number of steps")
        if np.max(row) >= rows or X.shape[0] != rows or D.shape[0] != rows:
            raise ValueError("y, X and D must each have every row that the mesh names")
        require(cells, "cells", (steps, len(kinds)))
        A.p, A.s, A.subjects, A.steps = X.shape[1], 0, first.shape[0] - 1, steps
        A.first, A.row, A.cells, A.y, A.X, A.D = &first[0], &row[0], &cells[0, 0], &y[0], &X[0, 0], &D[0, 0]
        A.S = A.log_scale = A.side = NULL
        if log_scale is not None:
            require(log_scale, "log_scale", (rows,))
            A.log_scale = &log_scale[0]
        if log_scale is not None and S is not None:
            require(S, "S", (rows, S.shape[1]))
            A.s, A.S = S.shape[1], &S[0, 0]
        if side is not None:
            require(side, "side", (rows,))
            A.side = &side[0]
        A.nodes = nodes_of(nodes, steps, A.subjects, A.p + D.shape[1])
        A.layout = lay_out(A.p, A.s, D.shape[1], [dynamics_of(kind).rates for kind in kinds], A.nodes)
        A.shape = Shape(len(kinds), 0, 0, D.shape[1])
        for c in range(A.shape.count):
            A.kinds[c] = dynamics_of(kinds[c])
            A.shape.forms |= A.kinds[c].form << (2 * c)
            A.shape.r += order_of(A.kinds[c].form)
            if A.kinds[c].closed and (A.shape.count > 1 or A.nodes.links):
                raise ValueError("only causal processes can be summed, or drive an event")
        self.owners = (first, row, cells, y, X, D, S, log_scale, side, nodes)

    def fresh_state(self):
        """`latent` and `carried` of one replica: V = h, each censored response at its limit, any path at its mean, and
        no nu seen yet.
        """
        cdef int parts = self.arrays.shape.count + 1
        latent = np.ones((self.arrays.steps, latent_width(&self.arrays)))
        latent[:, parts:] = 0
        carried = np.zeros((self.arrays.subjects, carried_width(&self.arrays)))
        carried[:, :parts], carried[:, parts:parts + 2] = np.nan, 1
        return latent, carried


cdef inline int latent_width(const Arrays* A) noexcept nogil:
    return A.shape.count * (2 if A.nodes.links else 1) + 1 + (A.side != NULL)


cdef inline int carried_width(const Arrays* A) noexcept nogil:
    return A.shape.count + 2 + (1 + A.shape.q if A.nodes.links else 0)


cdef inline bint is_closed(const Arrays* A) noexcept nogil:
    return A.shape.count == 1 and A.kinds[0].closed


cdef inline bint has_response(const Arrays* A, Py_ssize_t step) noexcept nogil:
    return A.row[step] >= 0 and not isnan(A.y[A.row[step]])


cdef Py_ssize_t longest_of(const Arrays* A, const int64_t[::1] subjects) except -1:
    cdef Py_ssize_t i, longest = 0
    for i in range(subjects.shape[0]):
        if not 0 <= subjects[i] < A.subjects:
            raise ValueError(f"there is no subject {subjects[i]}")
        longest = max(longest, A.first[subjects[i] + 1] - A.first[subjects[i]])
    return longest


cdef struct Setup:
    # The families, and which of the optional steps are taken.
    int effects
    int process[MOST_PROCESSES]
    int noise
    bint shared_noise  # one V a subject
    bint censored  # responses beyond their limits are sampled. If not, the limits stand for them.
    bint jumps  # some process is not Gaussian
    bint event  # its nodes are read
    bint tilted  # the chain is conditioned on the event, and keeps a path
    bint tempered  # a chain with jumps has hot replicas
    bint exact  # every V is summed out, and nothing is sampled
    bint steered[MOST_PROCESSES + 1]  # for each process, and then the noise
    int collapse_every  # sweeps; 0 for never


cdef Setup setup_of(const Arrays* A, families, const double[::1] theta, bint steer, bint tempered) except *:
    """From Python's `Families`."""
    cdef Setup setup
    cdef bint slow = families.censored  # whether Gibbs steps alone mix slowly
    cdef int c, count = A.shape.count
    require(theta, "theta", (A.layout.size,))
    if len(families.processes) != count:
        raise ValueError(f"there must be {count} families of processes")
    setup.effects, setup.noise = FAMILIES[families.effects if A.shape.q else "normal"], FAMILIES[families.noise]
    setup.shared_noise, setup.exact = families.shared_noise, families.exact
    setup.censored, setup.jumps = families.censored, False
    if families.event and not A.nodes.links:
        raise ValueError("an event needs its nodes")
    setup.event = setup.tilted = families.event
    steer = steer and (setup.effects == NORMAL or A.shape.q == 1)  # see `sensitivity`
    for c in range(count):
        setup.process[c] = FAMILIES[families.processes[c]]
        setup.steered[c] = steer and worth_steering(setup.process[c], theta[A.layout.process[c] + LOG_NU], True)
        setup.jumps |= setup.process[c] != NORMAL
        slow |= reaches_zero(setup.process[c])
    steer = steer and not setup.shared_noise
    setup.steered[count] = steer and worth_steering(setup.noise, theta[A.layout.noise + LOG_NU], False)
    setup.tempered = tempered and setup.jumps
    setup.collapse_every = COLLAPSE_OFTEN if slow or setup.tempered else COLLAPSE_SELDOM
    if setup.tempered and setup.event:  # its rounds are part of its collapsed steps
        setup.collapse_every = SWEEPS_A_ROUND
    elif not setup.jumps and (setup.event or not setup.censored):
        setup.collapse_every = 0
    elif not setup.jumps and setup.noise == NORMAL:  # only the censored responses are left to sample
        setup.collapse_every = 1
    return setup


cdef int require(object array, str name, tuple shape) except -1:
    if tuple(array.shape) != shape:
        raise ValueError(f"{name} has the shape {tuple(array.shape)}, not {shape}")
    return 0
