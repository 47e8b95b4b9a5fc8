"""The sum over subjects of M'C⁻¹M and of log |C|, for M = [Z X y]. gram.py has the types, and makes the indices.

A subject's C is D root root' D' + R, where R is the covariance of the processes and the noise. A Kalman filter turns
each row of [D root, M] into an innovation v with the variance f, so that

    G = sum of v v' / f = [D root, M]' R⁻¹ [D root, M],     log |R| = sum of log f.

Adding I to the first q rows of G and eliminating them leaves M'C⁻¹M, and their pivots give log |C| - log |R|.
Of Z, a subject has only the columns of their own levels.
"""

import numpy as np

from libc.math cimport log
from libc.stdint cimport int64_t
from libc.string cimport memset

cdef enum:
    MOST_PROCESSES = 16  # twice those of a model, as a covariance may be the mean of two
    MOST_STATES = 2 * MOST_PROCESSES

cdef double LARGE_PRODUCT = 1e100  # from which, or from whose inverse, a product goes into its logarithm


cdef struct Process:
    const double* T  # (steps, 2, 2)
    const double* b  # (steps, 2)
    const double* h  # (steps)
    const double* loadings  # for each outcome, times sigma


cdef struct Inputs:
    # Python's `GramRows` and `Covariance`.
    int q
    int k  # columns of Z
    int dense  # columns of X beside y
    int processes
    const int64_t* first
    const int64_t* row
    const int64_t* outcome
    const double* D
    const double* Z
    const double* Xy
    const int64_t* pair
    const int64_t* first_pair
    const int64_t* column
    const int64_t* block_row
    const int64_t* block_column
    const double* root
    const double* noise
    Process process[MOST_PROCESSES]


cdef struct Work:
    Py_ssize_t width  # of the subject's [D root, M]
    double* v
    double* G  # (width, width), the upper triangle
    double* means  # (states, width): the filter's mean for each column
    double* P  # (states, states)
    double product  # of the variances and pivots that are not yet in `log_determinant`
    double log_determinant


cdef inline void multiply_determinant(Work* work, double factor) noexcept nogil:
    work.product *= factor
    if not 1.0 / LARGE_PRODUCT < work.product < LARGE_PRODUCT:
        work.log_determinant += log(work.product)
        work.product = 1.0


cdef inline void add_outer(double* G, const double* v, Py_ssize_t start, Py_ssize_t width, double scale) noexcept nogil:
    """G += scale v v', in the upper triangle from `start` on. With crossed factors, most of v is zero."""
    cdef double factor
    cdef Py_ssize_t i, j
    for i in range(start, width):
        if v[i] != 0.0:
            factor = scale * v[i]
            for j in range(i, width):
                G[i * width + j] += factor * v[j]


cdef inline void load_row(const Inputs* inputs, Work* work, int64_t row, int64_t first_pair) noexcept nogil:
    cdef int q = inputs.q
    cdef double* v = work.v
    cdef double total
    cdef Py_ssize_t i, j
    for j in range(q):
        total = 0.0
        for i in range(q):
            total += inputs.D[row * q + i] * inputs.root[i * q + j]
        v[j] = total
    for j in range(q, work.width - inputs.dense):
        v[j] = 0.0
    for j in range(row * inputs.k, (row + 1) * inputs.k):
        v[q + inputs.pair[j] - first_pair] = inputs.Z[j]
    for j in range(inputs.dense):
        v[work.width - inputs.dense + j] = inputs.Xy[row * inputs.dense + j]


cdef inline void transform(const double* T, double* level, double* slope, Py_ssize_t n, int stride) noexcept nogil:
    """Multiply n pairs of a level and a slope by T."""
    cdef double old_level
    cdef Py_ssize_t i
    for i in range(n):
        old_level = level[i * stride]
        level[i * stride] = T[0] * old_level + T[1] * slope[i * stride]
        slope[i * stride] = T[2] * old_level + T[3] * slope[i * stride]


cdef inline void cross_cell(const Inputs* inputs, Work* work, int64_t step) noexcept nogil:
    """means <- T means, and P <- T P T' + h b b', for each process."""
    cdef int states = 2 * inputs.processes
    cdef double* P = work.P
    cdef const double* T
    cdef const double* b
    cdef int c, at, i, j
    for c in range(inputs.processes):
        T = inputs.process[c].T + 4 * step
        b = inputs.process[c].b + 2 * step
        at = 2 * c
        transform(T, work.means + at * work.width, work.means + (at + 1) * work.width, work.width, 1)
        transform(T, P + at * states, P + (at + 1) * states, states, 1)
        transform(T, P + at, P + at + 1, states, states)
        for i in range(2):
            for j in range(2):
                P[(at + i) * states + at + j] += inputs.process[c].h[step] * b[i] * b[j]


cdef inline double filter_row(const Inputs* inputs, Work* work, int64_t row) noexcept nogil:
    """Turn v into its innovation, update the filter, and return the innovation's variance."""
    cdef int states = 2 * inputs.processes
    cdef double Pz[MOST_STATES]
    cdef double variance = inputs.noise[row]
    cdef double loading, gain
    cdef Py_ssize_t j
    cdef int c, i
    for i in range(states):
        Pz[i] = 0.0
    for c in range(inputs.processes):
        loading = inputs.process[c].loadings[inputs.outcome[row]]
        for i in range(states):
            Pz[i] += loading * work.P[2 * c * states + i]
        for j in range(work.width):
            work.v[j] -= loading * work.means[2 * c * work.width + j]
    for c in range(inputs.processes):
        variance += inputs.process[c].loadings[inputs.outcome[row]] * Pz[2 * c]

    for i in range(states):
        gain = Pz[i] / variance
        for j in range(work.width):
            work.means[i * work.width + j] += gain * work.v[j]
        for j in range(states):
            work.P[i * states + j] -= gain * Pz[j]
    return variance


cdef inline void reduce_subject(const Inputs* inputs, Work* work, Py_ssize_t subject) noexcept nogil:
    """Leave the subject's M'C⁻¹M in G, after its first q rows and columns."""
    cdef int64_t first_pair = inputs.first_pair[subject]
    cdef Py_ssize_t width = inputs.q + inputs.first_pair[subject + 1] - first_pair + inputs.dense
    cdef int states = 2 * inputs.processes
    work.width = width
    memset(work.G, 0, width * width * sizeof(double))
    if states:
        memset(work.means, 0, states * width * sizeof(double))
        memset(work.P, 0, states * states * sizeof(double))

    cdef int64_t step, row
    cdef double variance, pivot
    for step in range(inputs.first[subject], inputs.first[subject + 1]):
        cross_cell(inputs, work, step)
        row = inputs.row[step]
        if row >= 0:
            load_row(inputs, work, row, first_pair)
            variance = filter_row(inputs, work, row)
            multiply_determinant(work, variance)
            add_outer(work.G, work.v, 0, width, 1.0 / variance)

    cdef int i
    for i in range(inputs.q):
        pivot = 1.0 + work.G[i * width + i]
        multiply_determinant(work, pivot)
        add_outer(work.G, work.G + i * width, i + 1, width, -1.0 / pivot)


cdef inline void scatter(
    const Inputs* inputs, const Work* work, Py_ssize_t subject, double* ZZ, double* ZX, double* XX
) noexcept nogil:
    """Add G to the upper triangles of the sums. A subject's columns are in rising order."""
    cdef const int64_t* columns = inputs.column + inputs.first_pair[subject]
    cdef int dense = inputs.dense
    cdef Py_ssize_t own = work.width - inputs.q - dense
    cdef const double* G
    cdef double* target
    cdef Py_ssize_t i, j
    for i in range(own):
        G = work.G + (inputs.q + i) * work.width + inputs.q
        target = ZZ + inputs.block_row[columns[i]]
        for j in range(i, own):
            target[inputs.block_column[columns[j]]] += G[j]
        for j in range(dense):
            ZX[columns[i] * dense + j] += G[own + j]
    for i in range(dense):
        G = work.G + (inputs.q + own + i) * work.width + inputs.q + own
        for j in range(i, dense):
            XX[i * dense + j] += G[j]


cdef double* doubles(object array) except? NULL:
    cdef const double[::1] view = array.reshape(-1)
    if not array.flags.c_contiguous:
        raise ValueError("the arrays must be contiguous")
    return <double*>&view[0] if view.shape[0] else NULL


cdef const int64_t* integers(object array) except? NULL:
    cdef const int64_t[::1] view = array.reshape(-1)
    if not array.flags.c_contiguous:
        raise ValueError("the arrays must be contiguous")
    return &view[0] if view.shape[0] else NULL


cdef int read_inputs(Inputs* inputs, object rows, object covariance) except -1:
    cdef int c
    if len(covariance.processes) > MOST_PROCESSES:
        raise ValueError(f"there may be at most {<int>MOST_PROCESSES} processes")
    inputs.q = rows.D.shape[1]
    inputs.k = rows.Z.shape[1]
    inputs.dense = rows.Xy.shape[1]
    inputs.processes = len(covariance.processes)
    inputs.first = integers(rows.mesh.first)
    inputs.row = integers(rows.mesh.row)
    inputs.outcome = integers(rows.outcome)
    inputs.D = doubles(rows.D)
    inputs.Z = doubles(rows.Z)
    inputs.Xy = doubles(rows.Xy)
    inputs.pair = integers(rows.pairs.of_entry)
    inputs.first_pair = integers(rows.pairs.first)
    inputs.column = integers(rows.pairs.column)
    inputs.block_row = integers(rows.blocks.row_starts)
    inputs.block_column = integers(rows.blocks.places)
    inputs.root = doubles(covariance.root)
    inputs.noise = doubles(covariance.noise)
    for c, process in enumerate(covariance.processes):
        inputs.process[c] = Process(
            T=doubles(process.T), b=doubles(process.b), h=doubles(process.h), loadings=doubles(process.loadings)
        )
    return 0


def add_subjects(rows, covariance, Py_ssize_t start, Py_ssize_t stop, gram):
    """Add the subjects from `start` to `stop` to the upper triangles in `gram`, and return their sum of log |C|."""
    cdef Inputs inputs
    read_inputs(&inputs, rows, covariance)
    cdef double* ZZ = doubles(gram.ZZ)
    cdef double* ZX = doubles(gram.ZX)
    cdef double* XX = doubles(gram.XX)

    cdef Py_ssize_t widest = inputs.q + rows.pairs.most + inputs.dense
    memory = [np.empty(size) for size in (widest, widest * widest, MOST_STATES * widest, MOST_STATES * MOST_STATES)]
    cdef Work work = Work(
        width=0,
        v=doubles(memory[0]),
        G=doubles(memory[1]),
        means=doubles(memory[2]),
        P=doubles(memory[3]),
        product=1.0,
        log_determinant=0.0,
    )
    cdef Py_ssize_t subject
    with nogil:
        for subject in range(start, stop):
            reduce_subject(&inputs, &work, subject)
            scatter(&inputs, &work, subject, ZZ, ZX, XX)
    return work.log_determinant + log(work.product)
