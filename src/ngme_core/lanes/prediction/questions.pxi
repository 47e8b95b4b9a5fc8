# What is to be predicted, and its mean and variance given V.
#
# Needs: Packed (inputs.pxi), state.pxi, the columns of a summary (mixture.pxi).


cdef struct Ahead:
    # The time after each question in which the risk of the event is asked. All share one mesh, from the question on.
    Py_ssize_t nodes  # 0 if no risk is asked
    const int64_t* step_of_node
    const MeshCell* cells  # (steps, processes)
    const double* numbers  # (questions, nodes, width), as in event/nodes.pxi
    double* risks  # (questions, nodes)


cdef struct Asked:
    # Question j is about offset[j] + load[j]'s at step at[j], plus lag's at step opens[j], for the state s.
    const int64_t* first  # subject i asks the questions first[i] to first[i + 1], in order of time
    const int64_t* at
    const int64_t* opens
    const double* load  # (questions, m)
    const double* lag  # (m); NULL if no question looks back over a window
    const double* offset
    const double* noise_scale  # 1 / g of a new measurement
    const double* threshold  # (questions, 2): for BELOW and LOG_DENSITY, and for ABOVE; NaN to skip
    const double* levels
    bint before  # the filter answers before it sees the step's row
    bint with_noise
    int quantiles
    int draws
    double* out
    double* evidence  # the filter's estimate of log p(y so far) at each question
    Ahead ahead


cdef class Questions:
    """What to predict, checked against a cohort, and the arrays that receive the answers."""

    cdef Asked asked
    cdef Packed packed
    cdef object owners
    cdef readonly object out
    cdef readonly object risks
    cdef readonly object evidence

    def __cinit__(self, Packed packed not None, const int64_t[::1] first, const int64_t[::1] at,
                  const int64_t[::1] opens, const double[:, ::1] load, const double[::1] lag, const double[::1] offset,
                  const double[::1] noise_scale, const double[:, ::1] threshold, const double[::1] levels, int draws,
                  bint before, bint with_noise, ahead):
        cdef Py_ssize_t n = at.shape[0], m = packed.arrays.shape.r + packed.arrays.shape.q
        cdef double[:, ::1] out = np.full((n, QUANTILES + levels.shape[0] + max(draws, 0)), np.nan)
        cdef double[::1] evidence = np.zeros(n)
        require(first, "first", (packed.arrays.subjects + 1,))
        require(opens, "opens", (n,))
        require(load, "load", (n, m))
        require(lag, "lag", (m,))
        require(offset, "offset", (n,))
        require(noise_scale, "noise_scale", (n,))
        require(threshold, "threshold", (n, 2))
        if first[0] != 0 or first[first.shape[0] - 1] != n or np.diff(first).min() < 0:
            raise ValueError("first must rise from 0 to the number of questions")
        self.packed = packed
        self.owners = (first, at, opens, load, lag, offset, noise_scale, threshold, levels, ahead)
        self.out = np.asarray(out)
        self.evidence = np.asarray(evidence)
        self.asked = Asked(
            first=&first[0], at=&at[0], opens=&opens[0], load=&load[0, 0], lag=NULL, offset=&offset[0],
            noise_scale=&noise_scale[0], threshold=&threshold[0, 0], levels=&levels[0], before=before,
            with_noise=with_noise, quantiles=levels.shape[0], draws=draws, out=&out[0, 0],
            evidence=&evidence[0], ahead=Ahead(0, NULL, NULL, NULL, NULL),
        )
        if np.any(lag):
            self.asked.lag = &lag[0]
        if ahead is not None:
            self.look_ahead(ahead.step_of_node, ahead.cells, ahead.numbers)

    cdef look_ahead(self, const int64_t[::1] steps, const MeshCell[:, ::1] cells, const double[:, :, ::1] numbers):
        cdef const Arrays* A = &self.packed.arrays
        cdef double[:, ::1] risks = np.full((self.out.shape[0], steps.shape[0]), np.nan)
        require(cells, "cells", (max(np.max(steps) + 1, cells.shape[0]), A.shape.count))
        require(numbers, "numbers", (risks.shape[0], steps.shape[0], A.nodes.width))
        self.risks = np.asarray(risks)
        self.asked.ahead = Ahead(steps.shape[0], &steps[0], &cells[0, 0], &numbers[0, 0, 0], &risks[0, 0])


cdef struct Window:
    # lag's at the step where a question's window opened. Its covariance with the state now (m) follows.
    vd mean
    vd variance


cdef inline Py_ssize_t window_size(int m) noexcept nogil:
    return m + 2


cdef inline Window* window_at(vd* windows, Py_ssize_t i, int m) noexcept nogil:
    return <Window*>(windows + i * window_size(m))


cdef inline vd* covariance_of(Window* window) noexcept nogil:
    return <vd*>window + 2


cdef Py_ssize_t windows_needed(const Asked* asked, Py_ssize_t subject) noexcept nogil:
    """The most that are open at once. They close in the order in which they open."""
    cdef Py_ssize_t j, oldest = asked.first[subject], most = 0
    if asked.lag != NULL:
        for j in range(asked.first[subject], asked.first[subject + 1]):
            while oldest < j and asked.at[oldest] < asked.opens[j]:
                oldest += 1
            most = max(most, j - oldest + 1)
    return most


cdef void open_window(Window* window, const double* lag, const vd* x, const vd* P, int m) noexcept nogil:
    cdef vd* covariance = covariance_of(window)
    cdef int i, j
    window.mean = window.variance = splat(0.0)
    for i in range(m):
        covariance[i] = splat(0.0)
        for j in range(m):
            covariance[i] = covariance[i] + lag[j] * P[upper(i, j, m)]
        window.mean, window.variance = window.mean + lag[i] * x[i], window.variance + lag[i] * covariance[i]


cdef inline void read_target(
    const Asked* asked, Py_ssize_t j, const vd* x, const vd* P, Window* window, int m, vd* mean, vd* variance
) noexcept nogil:
    """From the state's mean x and covariance P. `window` is NULL if the question has none."""
    cdef const double* load = asked.load + j * m
    cdef vd centre = splat(0.0), spread = splat(0.0), row
    cdef int i, k
    for i in range(m):
        if not load[i]:
            continue
        row = load[i] * P[i * m + i]
        for k in range(i + 1, m):
            row = row + (2.0 * load[k]) * P[i * m + k]
        if window != NULL:
            row = row + 2.0 * covariance_of(window)[i]
        centre = centre + load[i] * x[i]
        spread = spread + load[i] * row
    mean[0] = centre if window == NULL else centre + window.mean
    variance[0] = vmax(splat(0.0), spread if window == NULL else spread + window.variance)
