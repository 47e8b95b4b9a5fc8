"""Each subject's integral, and the posterior means from which its score follows. integrand.pxd has the model.

The nodes are chosen for the first value of the parameters. Any other value lies a small step away, for the Hessian, and
takes the same nodes, moved with the peak. So the rule's error drops out of the difference.
"""

import numpy as np

from libc.math cimport fabs, log
from libc.stdint cimport int64_t

from ngme_core.lanes.integrals.integrand cimport (
    EXACT, INTERVAL, MOST_EFFECTS, POISSON, TRIALS, Integrand, RowTerms, log_prior, row_terms,
)
from ngme_core.lanes.integrals.lattice cimport Accuracy, Nodes, marginal_along, place_nodes, reserve_nodes
from ngme_core.lanes.integrals.modes cimport Modes, find_modes, move_of_mode
from ngme_core.lanes.integrals.tables cimport CELL_BITS, CELLS_A_SIDE, FUNCTIONS, OCTAVES, POWERS, Entry, Table
from ngme_core.lanes.vectors.arena cimport Arena, allocate, reserve, reserve_structs
from ngme_core.lanes.vectors.buffers cimport doubles, integers, writable_doubles
from ngme_core.lanes.vectors.simd cimport (
    LANES, LOG_ZERO, cancelled, clear, flush_subnormals, lane_max, lane_sum, restore_subnormals, splat, vd, vexp, vmax,
)

EFFECT_LIMIT = MOST_EFFECTS
ROW_KINDS = (EXACT, TRIALS, INTERVAL, POISSON)
TABLE_CELLS = (<int>OCTAVES, 1 << CELL_BITS)  # either side of zero: the octaves, and the cells in each

cdef enum:
    # The means of a row: its derivatives, and then (by_low + by_high) x.
    BY_LOW, BY_HIGH, BY_SHAPE, BY_SKEW, ROW_BY_X

cdef enum:
    # Those of a subject: the log of its integral, the two companions of the prior, and then x.
    LOG_INTEGRAL, PRIOR_BY_NU, MEAN_V, MEAN_X

cdef int MOST_MARGINAL_VALUES = 512
cdef Py_ssize_t FEWEST_NODES = 4096  # There is then room for so many values, with 2 nodes on each of two more axes.
cdef double FAR_FROM_REFERENCE = 300.0  # a log term that is so far from it would soon overflow, or vanish


cdef struct Worker:
    int points
    Py_ssize_t subjects
    const int64_t* first  # each subject's rows
    const int64_t* last
    Integrand* of_all_rows  # (points)
    bint with_shape  # whether the rows' derivatives in the noise's shape and skew are wanted
    Accuracy accuracy
    Modes modes
    Nodes nodes
    RowTerms* terms  # of each row at one vector of nodes
    vd* row_sums  # (rows, ROW_BY_X + q)


cdef Integrand integrand_of(const Worker* worker, int point, Py_ssize_t subject) noexcept nogil:
    cdef Integrand integrand = worker.of_all_rows[point]
    cdef Py_ssize_t first = worker.first[subject]
    integrand.rows = worker.last[subject] - first
    integrand.kind += first
    integrand.ends += 2 * first
    integrand.counts += 2 * first
    integrand.loadings += integrand.q * first
    return integrand


cdef inline void add_rows(Worker* worker, const Integrand* integrand, const vd* x, vd weight) noexcept nogil:
    cdef int q = integrand.q
    cdef const RowTerms* terms
    cdef vd* sums
    cdef vd by_ends
    cdef Py_ssize_t row
    cdef int i
    for row in range(integrand.rows):
        terms = worker.terms + row
        sums = worker.row_sums + row * (ROW_BY_X + q)
        sums[BY_LOW] += weight * terms.by_low
        sums[BY_HIGH] += weight * terms.by_high
        if worker.with_shape:
            sums[BY_SHAPE] += weight * terms.by_shape
            sums[BY_SKEW] += weight * terms.by_skew
        by_ends = weight * (terms.by_low + terms.by_high)
        for i in range(q):
            sums[ROW_BY_X + i] += by_ends * x[i]


cdef double take_means(
    Worker* worker,
    const Integrand* integrand,
    const double* move,
    double reference,
    double* of_subject,
    double* of_rows,
) noexcept nogil:
    """Over the worker's nodes plus `move`. Return the largest log term, which `reference` must be near."""
    cdef const Nodes* nodes = &worker.nodes
    cdef int q = integrand.q
    cdef Py_ssize_t row_entries = integrand.rows * (ROW_BY_X + q)
    cdef vd sums[MEAN_X + MOST_EFFECTS]
    cdef vd x[MOST_EFFECTS]
    cdef vd total = splat(0.0)
    cdef vd largest = splat(LOG_ZERO)
    cdef vd log_term, weight
    cdef Entry prior
    cdef Py_ssize_t k, row
    cdef int i
    clear(sums, MEAN_X + q)
    clear(worker.row_sums, row_entries)
    for k in range(nodes.count // LANES):
        for i in range(q):
            x[i] = (<const vd*>nodes.x[i])[k] + move[i]
        prior = log_prior(integrand, x, True)
        log_term = (<const vd*>nodes.log_weight)[k] + prior.value
        for row in range(integrand.rows):
            worker.terms[row] = row_terms(integrand, row, x, worker.with_shape)
            log_term += worker.terms[row].value
        largest = vmax(log_term, largest)
        weight = vexp(log_term - reference)
        total += weight
        sums[PRIOR_BY_NU] += weight * prior.first
        sums[MEAN_V] += weight * prior.second
        for i in range(q):
            sums[MEAN_X + i] += weight * x[i]
        add_rows(worker, integrand, x, weight)

    cdef double share = 1.0 / lane_sum(total)
    for i in range(MEAN_X + q):
        of_subject[i] = share * lane_sum(sums[i])
    of_subject[LOG_INTEGRAL] = reference - log(share)
    for k in range(row_entries):
        of_rows[k] = share * lane_sum(worker.row_sums[k])
    return lane_max(largest)


cdef Table table_of(object table) except *:
    if table is None:
        return Table(NULL, 1.0, 1.0)
    cdef const double* cubics = doubles(table.cubics, "cubics", (2 * CELLS_A_SIDE, FUNCTIONS, POWERS))
    return Table(cubics, 1.0 / <double>table.width, table.power_law_from)


cdef void reserve_worker(Worker* worker, Arena* arena, Py_ssize_t longest) noexcept nogil:
    worker.of_all_rows = <Integrand*>reserve_structs(arena, worker.points, sizeof(Integrand))
    worker.modes.curvatures = <double*>reserve_structs(arena, longest, sizeof(double))
    worker.terms = <RowTerms*>reserve_structs(arena, longest, sizeof(RowTerms))
    worker.row_sums = reserve(arena, longest * (ROW_BY_X + MOST_EFFECTS))
    reserve_nodes(&worker.nodes, arena, worker.accuracy)


cdef object start_worker(Worker* worker, object given, object first, object last, object accuracy):
    """Read Python's `Integrands` and `Accuracy`. The worker needs the memory that this returns."""
    points, rows, q = given.loadings.shape
    if points < 1 or q > MOST_EFFECTS:
        raise ValueError(f"there must be a value of the parameters, and at most {EFFECT_LIMIT} effects")
    if not (0 < accuracy.roughness < 1 and accuracy.most_nodes >= FEWEST_NODES):
        raise ValueError(f"the roughness must be between 0 and 1, and there must be room for {FEWEST_NODES} nodes")
    worker.points = points
    worker.subjects = len(first)
    worker.first = integers(first, "first", (worker.subjects,))
    worker.last = integers(last, "last", (worker.subjects,))
    if np.any((first < 0) | (last < first) | (last > rows)):
        raise ValueError("first and last must lie in order among the rows")
    worker.with_shape = given.with_shape
    worker.accuracy = Accuracy(accuracy.roughness, accuracy.most_nodes)

    cdef Py_ssize_t longest = np.max(last - first, initial=0)
    cdef Arena arena = Arena(NULL, 0)
    reserve_worker(worker, &arena, longest)
    memory = allocate(&arena)
    reserve_worker(worker, &arena, longest)

    cdef Integrand* integrand
    cdef int point
    for point in range(worker.points):
        integrand = worker.of_all_rows + point
        integrand.q = q
        integrand.rows = rows
        integrand.kind = integers(given.kind, "kind", (rows,))
        integrand.ends = doubles(given.ends[point], "ends", (rows, 2))
        integrand.counts = doubles(given.counts[point], "counts", (rows, 2))
        integrand.loadings = doubles(given.loadings[point], "loadings", (rows, q))
        integrand.skew = doubles(given.skew[point], "skew", (q,))
        integrand.prior = table_of(given.priors[point])
        integrand.density = table_of(given.densities[point])
        integrand.odds = table_of(given.odds[point])
    return memory


def integrate(integrands, first, last, accuracy, results, ticket):
    """Fill the `results` of the subjects that have the rows from `first` to `last`. Those must not overlap.

    It gives up once the `ticket` is cancelled. ngme_core/integrals.py has the types.
    """
    cdef Worker worker
    _memory = start_worker(&worker, integrands, first, last, accuracy)
    cdef int q = worker.of_all_rows.q
    cdef Py_ssize_t rows = worker.of_all_rows.rows
    cdef Py_ssize_t subjects = worker.subjects
    cdef double* of_subjects = writable_doubles(results.subjects, "subjects", (worker.points, subjects, MEAN_X + q))
    cdef double* of_rows = writable_doubles(results.rows, "rows", (worker.points, rows, ROW_BY_X + q))
    cdef double* errors = writable_doubles(results.errors, "errors", (subjects,))
    cdef const int64_t* counter = integers(ticket, "ticket", (1,))

    cdef Integrand base, integrand
    cdef double move[MOST_EFFECTS]
    cdef double* of_subject
    cdef double* of_own_rows
    cdef double largest
    cdef Py_ssize_t subject
    cdef unsigned mode
    cdef int point
    with nogil:
        mode = flush_subnormals()
        for subject in range(subjects):
            if cancelled(counter):
                break
            base = integrand_of(&worker, 0, subject)
            find_modes(&worker.modes, &base)
            place_nodes(&worker.nodes, &base, &worker.modes, worker.accuracy)
            errors[subject] = worker.nodes.error
            for point in range(worker.points):
                integrand = integrand_of(&worker, point, subject)
                move_of_mode(&worker.modes, &base, &integrand, move)
                of_subject = of_subjects + (point * subjects + subject) * (MEAN_X + q)
                of_own_rows = of_rows + (point * rows + worker.first[subject]) * (ROW_BY_X + q)
                largest = take_means(&worker, &integrand, move, worker.nodes.log_largest, of_subject, of_own_rows)
                if fabs(largest - worker.nodes.log_largest) > FAR_FROM_REFERENCE:  # as with counts in the millions
                    take_means(&worker, &integrand, move, largest, of_subject, of_own_rows)
        restore_subnormals(mode)


def marginals(integrands, first, last, accuracy, directions, values, masses):
    """Fill the distribution of direction'x given the rows from `first` to `last`, for each of several questions."""
    cdef Worker worker
    _memory = start_worker(&worker, integrands, first, last, accuracy)
    cdef int q = worker.of_all_rows.q
    cdef int count = values.shape[1]
    if q < 1 or not 2 <= count <= MOST_MARGINAL_VALUES or integrands.densities[0] is not None:
        raise ValueError(f"a marginal needs an effect, log-concave rows, and from 2 to {MOST_MARGINAL_VALUES} values")
    cdef const double* all_directions = doubles(directions, "directions", (worker.subjects, q))
    cdef double* all_values = writable_doubles(values, "values", (worker.subjects, count))
    cdef double* all_masses = writable_doubles(masses, "masses", (worker.subjects, count))

    cdef Integrand integrand
    cdef Py_ssize_t i
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        for i in range(worker.subjects):
            integrand = integrand_of(&worker, 0, i)
            find_modes(&worker.modes, &integrand)
            marginal_along(
                &worker.nodes,
                &integrand,
                &worker.modes,
                worker.accuracy,
                all_directions + i * q,
                count,
                all_values + i * count,
                all_masses + i * count,
            )
        restore_subnormals(mode)
