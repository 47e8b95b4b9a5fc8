"""Copying subjects into the lanes of a block. Short lanes are padded with steps that change nothing."""

from libc.math cimport isnan
from libc.stdint cimport int64_t

from ngme_core.cells cimport MeshCell
from ngme_core.lanes.block.structs cimport Block, Cause, Hazard, Link
from ngme_core.lanes.inputs.baseline cimport choose_strata
from ngme_core.lanes.inputs.cohort cimport Cohort, has_response, noise_of, steps_of
from ngme_core.lanes.inputs.event cimport CauseArrays, EventArrays, NodeArrays
from ngme_core.lanes.processes.dynamics cimport gather_cell
from ngme_core.lanes.vectors.simd cimport LANES, clear, copy, gather, lanes, prefetch, round_up_to_even, splat, vd

cdef Py_ssize_t MOST_PREFETCHED_STEPS = 128  # the processor reads further ahead by itself


cdef struct LaneSteps:
    # Of each lane's subject in the cohort.
    Py_ssize_t first[LANES]
    Py_ssize_t count[LANES]


cdef inline void load_cells(Block* block, const LaneSteps* steps) noexcept nogil:
    cdef int processes = block.shape.processes
    cdef const MeshCell* all_cells = block.cohort.cells
    cdef const MeshCell* empty = <const MeshCell*>block.zeros
    cdef const MeshCell* cells[LANES]
    cdef Py_ssize_t k
    cdef int c, lane
    for c in range(processes):
        for k in range(round_up_to_even(block.n)):
            for lane in range(LANES):
                cells[lane] = empty
                if k < steps.count[lane]:
                    cells[lane] = all_cells + processes * (steps.first[lane] + k) + c
            block.process[c].cells[k] = gather_cell(cells)


cdef inline void load_design(Block* block, const LaneSteps* steps) noexcept nogil:
    """Fill `observed`, y, X and D."""
    cdef const Cohort* cohort = block.cohort
    # Local copies, which no store can alias:
    cdef const int64_t* all_rows = cohort.row
    cdef const double* all_y = cohort.y
    cdef const double* all_X = cohort.X
    cdef const double* all_D = cohort.D
    cdef const double* zeros = block.zeros
    cdef int p = cohort.p
    cdef int q = cohort.shape.q
    cdef Py_ssize_t n = block.n

    cdef double one = 1.0
    cdef const double* observed[LANES]
    cdef const double* y[LANES]
    cdef const double* X[LANES]
    cdef const double* D[LANES]
    cdef Py_ssize_t k, row
    cdef int lane, i
    block.observed[round_up_to_even(n) - 1] = splat(0.0)
    for k in range(n):
        for lane in range(LANES):
            row = all_rows[steps.first[lane] + k] if k < steps.count[lane] else -1
            if row < 0 or isnan(all_y[row]):
                observed[lane] = y[lane] = X[lane] = D[lane] = zeros
            else:
                observed[lane] = &one
                y[lane] = all_y + row
                X[lane] = all_X + row * p
                D[lane] = all_D + row * q
        block.observed[k] = gather(observed, 0)
        block.y[k] = gather(y, 0)
        for i in range(p):
            block.X[i * n + k] = gather(X, i)
        for i in range(q):
            block.D[k * q + i] = gather(D, i)


cdef void load_column(const Block* block, vd* target, const double* column, int stride) noexcept nogil:
    """One number for each row that has a response. A NULL column is all zero."""
    cdef const Cohort* cohort = block.cohort
    cdef Py_ssize_t first, k
    cdef int lane
    clear(target, block.n)
    if column == NULL:
        return
    for lane in range(LANES):
        first = cohort.first[block.subject[lane]]
        for k in range(steps_of(cohort, block.subject[lane])):
            if has_response(cohort, first + k):
                lanes(target + k)[lane] = column[cohort.row[first + k] * stride]


cdef void mark_rows_of_noises(Block* block) noexcept nogil:
    """Give each of several noises h = 1 at its rows, and 0 elsewhere."""
    cdef const Cohort* cohort = block.cohort
    cdef Py_ssize_t first, k
    cdef int j, lane
    for j in range(block.shape.noises):
        clear(block.noise[j].rows.h, block.noise[j].rows.n)
    for lane in range(LANES):
        first = cohort.first[block.subject[lane]]
        for k in range(steps_of(cohort, block.subject[lane])):
            if has_response(cohort, first + k):
                j = noise_of(cohort, cohort.row[first + k])
                lanes(block.noise[j].rows.h + k)[lane] = 1.0


cdef void load_scales(Block* block) noexcept nogil:
    """Each g is 1 until the block gets its parameters."""
    cdef const Cohort* cohort = block.cohort
    cdef int i
    copy(block.g, block.observed, block.n)
    load_column(block, block.log_scale, cohort.log_scale, 1)
    for i in range(cohort.s):
        load_column(block, block.S + i * block.n, cohort.S + i, cohort.s)


cdef void load_censoring(Block* block) noexcept nogil:
    cdef const Cohort* cohort = block.cohort
    cdef int i
    load_column(block, block.side, cohort.side, 1)
    load_column(block, block.half, cohort.half, 1)
    clear(block.excess, block.n)
    if block.half_slopes != NULL:
        copy(block.plain_half, block.half, block.n)
        for i in range(cohort.p):
            load_column(block, block.half_slopes + i * block.n, cohort.half_slopes + i, cohort.p)


cdef inline void point_at(
    const double** sources, const double* array, const Py_ssize_t* index, Py_ssize_t stride, const double* zeros
) noexcept nogil:
    """Point each lane at the row `index` of an array, or at zeros if that is -1."""
    cdef int lane
    for lane in range(LANES):
        sources[lane] = array + index[lane] * stride if index[lane] >= 0 else zeros


cdef inline void load_link(Block* block, int number, Py_ssize_t k, const Py_ssize_t* node) noexcept nogil:
    cdef const NodeArrays* nodes = &block.cohort.event.nodes
    cdef Link* link = block.hazard.link + number
    cdef int links = block.hazard.links
    cdef int p = block.cohort.p
    cdef int q = block.shape.q
    cdef const double* sources[LANES]
    cdef int i
    point_at(sources, nodes.offset + number, node, links, block.zeros)
    link.offset[k] = gather(sources, 0)
    point_at(sources, nodes.X + number * p, node, links * p, block.zeros)
    for i in range(p):
        link.X[i * block.n + k] = gather(sources, i)
    point_at(sources, nodes.D + number * q, node, links * q, block.zeros)
    for i in range(q):
        link.D[k * q + i] = gather(sources, i)


cdef inline void load_covariates(Block* block, int number, Py_ssize_t k, const Py_ssize_t* node) noexcept nogil:
    cdef const EventArrays* event = &block.cohort.event
    cdef const CauseArrays* arrays = event.cause + number
    cdef const double* sources[LANES]
    cdef int i
    point_at(sources, event.nodes.W + arrays.first_covariate, node, event.covariates, block.zeros)
    for i in range(arrays.covariates):
        block.hazard.cause[number].W[i * block.n + k] = gather(sources, i)


cdef inline void load_node(Block* block, Py_ssize_t k, const Py_ssize_t* node) noexcept nogil:
    """Fill step k from each lane's `node`."""
    cdef const NodeArrays* nodes = &block.cohort.event.nodes
    cdef Hazard* hazard = &block.hazard
    cdef Cause* cause
    cdef const double* sources[LANES]
    cdef int i
    point_at(sources, nodes.low, node, 1, block.zeros)
    hazard.low[k] = gather(sources, 0)
    point_at(sources, nodes.high, node, 1, block.zeros)
    hazard.high[k] = gather(sources, 0)
    for i in range(hazard.causes):
        cause = hazard.cause + i
        point_at(sources, nodes.events + i, node, hazard.causes, block.zeros)
        cause.events[k] = gather(sources, 0)
        cause.event_time += cause.events[k] * hazard.high[k]
        load_covariates(block, i, k, node)
    for i in range(hazard.links):
        load_link(block, i, k, node)


cdef void load_strata(Block* block, int number) noexcept nogil:
    cdef const CauseArrays* arrays = block.cohort.event.cause + number
    cdef int64_t stratum[LANES]
    cdef int lane
    for lane in range(LANES):
        stratum[lane] = arrays.stratum[block.subject[lane]]
    choose_strata(&block.hazard.cause[number].baseline, &arrays.baselines, stratum)


cdef void load_event(Block* block, const LaneSteps* steps) noexcept nogil:
    cdef const int64_t* node_of_step = block.cohort.event.node_of_step
    cdef Py_ssize_t node[LANES]
    cdef Py_ssize_t k
    cdef int i, lane
    block.hazard.effects_V.h[0] = splat(1.0)
    for i in range(block.hazard.causes):
        load_strata(block, i)
        block.hazard.cause[i].event_time = splat(0.0)
    for k in range(block.n):
        for lane in range(LANES):
            node[lane] = node_of_step[steps.first[lane] + k] if k < steps.count[lane] else -1
        load_node(block, k, node)


cdef inline void forget_last_subjects(Block* block) noexcept nogil:
    cdef int i
    block.clock = 0
    block.effects.mixture.grid.count = 0
    block.noise_grid.count = 0
    for i in range(block.step_part_count):
        block.parts[i].n = round_up_to_even(block.n)
        block.parts[i].normalised = False
    for i in range(block.shape.noises):
        block.noise[i].shared.h[0] = splat(1.0)


cdef void load_subjects(Block* block) noexcept nogil:
    """Copy in the subjects of `block.subject`."""
    cdef const Cohort* cohort = block.cohort
    cdef LaneSteps steps
    cdef int lane
    block.n = 0
    for lane in range(LANES):
        steps.first[lane] = cohort.first[block.subject[lane]]
        steps.count[lane] = steps_of(cohort, block.subject[lane])
        block.n = max(block.n, steps.count[lane])
    forget_last_subjects(block)

    load_design(block, &steps)
    load_cells(block, &steps)
    if block.shape.noises > 1:
        mark_rows_of_noises(block)
    if cohort.log_scale != NULL:
        load_scales(block)
    if block.setup.censored:
        load_censoring(block)
    if block.setup.event:
        load_event(block, &steps)


cdef void prefetch_subject(const Cohort* cohort, int64_t subject) noexcept nogil:
    """Start to read a subject that `load_subjects` will soon want."""
    cdef int64_t first = cohort.first[subject]
    cdef int64_t n = min(steps_of(cohort, subject), MOST_PREFETCHED_STEPS)
    cdef int64_t row = cohort.row[first]
    cdef int processes = cohort.shape.processes
    cdef int q = cohort.shape.q
    prefetch(cohort.row + first, n * sizeof(int64_t))
    prefetch(cohort.cells + processes * first, n * processes * sizeof(MeshCell))
    if row >= 0:
        prefetch(cohort.y + row, n * sizeof(double))
        prefetch(cohort.X + row * cohort.p, n * cohort.p * sizeof(double))
        prefetch(cohort.D + row * q, n * q * sizeof(double))
