"""Loading what a block samples from the cohort's chains, and storing it there. What is not finite starts afresh."""

from libc.math cimport fabs
from libc.stdint cimport int64_t

from ngme_core.lanes.block.parameters cimport centre_rows
from ngme_core.lanes.block.structs cimport MOST_PARTS, Block, effects_normals, is_tempered, use_replica
from ngme_core.lanes.conditional.path cimport whiten_path
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.families.transport cimport fill_transport, move_with_nu
from ngme_core.lanes.inputs.cohort cimport Cohort, steps_of
from ngme_core.lanes.inputs.layout cimport parameters_at
from ngme_core.lanes.samplers.hot cimport prepare_hot_replicas
from ngme_core.lanes.samplers.joint cimport resume_path
from ngme_core.lanes.samplers.latent cimport add_jumps, refresh_all, reset_mixing
from ngme_core.lanes.statespace.shapes cimport Shape
from ngme_core.lanes.vectors.buffers cimport integers, writable_doubles
from ngme_core.lanes.vectors.simd cimport (
    LANES, any_positive, clear, if_less, lanes, or_one, prefetch, splat, vabs, vd, where_positive,
)

cdef double LARGEST_STORED = 1e30
cdef double LARGEST_EXCESS = 1e15  # whose square is that
cdef int PREFETCHED_BYTES = 256


cdef int check_room(
    const Chains* chains,
    const Cohort* cohort,
    int64_t subject,
    int replicas,
    Py_ssize_t step_rows,
    Py_ssize_t replica_rows,
) except -1:
    cdef bint has_steps = 0 <= chains.first_step[subject] <= step_rows - replicas * steps_of(cohort, subject)
    cdef bint has_replicas = 0 <= chains.first_replica[subject] <= replica_rows - replicas
    if not (has_steps and has_replicas):
        raise ValueError(f"the state lacks the rows of subject {subject}")
    return 0


cdef Chains chains_of(const Cohort* cohort, object state, const int64_t* subjects, Py_ssize_t n, int replicas) except *:
    """From Python's `State`, which must hold so many replicas of these n subjects, and outlive the result."""
    cdef Shape shape = cohort.shape
    cdef int parts = shape.processes + shape.noises
    cdef Py_ssize_t step_rows = len(state.by_step.ratios)
    cdef Py_ssize_t replica_rows = len(state.by_replica.log_nu)
    cdef Chains chains
    chains.first_step = integers(state.first_step, "first_step", (cohort.subjects,))
    chains.first_replica = integers(state.first_replica, "first_replica", (cohort.subjects,))
    chains.ratios = writable_doubles(state.by_step.ratios, "ratios", (step_rows, parts))
    chains.log_nu = writable_doubles(state.by_replica.log_nu, "log_nu", (replica_rows, parts))
    chains.shared_V = writable_doubles(state.by_replica.shared_V, "shared_V", (replica_rows, shape.noises))
    chains.excess = NULL
    if cohort.side != NULL:
        chains.excess = writable_doubles(state.by_step.excess, "excess", (step_rows, 1))
    if cohort.event.causes:
        paths = state.paths
        chains.path_normals = writable_doubles(paths.process_normals, "normals", (cohort.steps, shape.processes))
        chains.effects_normals = writable_doubles(paths.effects_normals, "normals", (cohort.subjects, shape.q))
        chains.effects_V = writable_doubles(paths.effects_V, "effects_V", (cohort.subjects,))

    cdef Py_ssize_t i
    for i in range(n):
        check_room(&chains, cohort, subjects[i], replicas, step_rows, replica_rows)
    return chains


cdef struct Rows:
    # Where one replica of one subject lies in the chains.
    Py_ssize_t first_step
    Py_ssize_t steps
    Py_ssize_t replica


cdef inline Rows rows_of(const Block* block, const Chains* chains, int lane, int replica) noexcept nogil:
    cdef int64_t subject = block.subject[lane]
    cdef Py_ssize_t steps = steps_of(block.cohort, subject)
    cdef Py_ssize_t first_step = chains.first_step[subject] + replica * steps
    return Rows(first_step=first_step, steps=steps, replica=chains.first_replica[subject] + replica)


cdef void prefetch_chain(const Block* block, const Chains* chains, int lane) noexcept nogil:
    prefetch(chains.ratios + rows_of(block, chains, lane, 0).first_step * block.step_part_count, PREFETCHED_BYTES)


cdef inline bint keeps_excess(const Block* block, const Chains* chains) noexcept nogil:
    return block.setup.censored and chains.excess != NULL


cdef inline vd unit_of_excess(const Block* block, Py_ssize_t k) noexcept nogil:
    """In it a stored excess stays valid when the row's scale or its interval changes."""
    return or_one(block.g[k]) * or_one(block.half[k])


cdef void load_lane(Block* block, const Chains* chains, Rows rows, int lane, vd* last_log_nu) noexcept nogil:
    """Each V is h on entry. `last_log_nu` gets an entry for each part."""
    cdef int parts = block.step_part_count
    cdef const double* ratios = chains.ratios + rows.first_step * parts
    cdef Part* part
    cdef Py_ssize_t k
    cdef int i, j
    for i in range(parts):
        part = block.parts[i]
        lanes(last_log_nu + i)[lane] = chains.log_nu[rows.replica * parts + i]
        if part.family != NORMAL:
            for k in range(rows.steps):
                lanes(part.V + k)[lane] *= ratios[k * parts + i]
    for j in range(block.shape.noises):
        part = &block.noise[j].shared
        lanes(last_log_nu + parts + j)[lane] = lanes(last_log_nu + block.shape.processes + j)[lane]
        if part.family != NORMAL:
            lanes(part.V)[lane] = chains.shared_V[rows.replica * block.shape.noises + j]
    if keeps_excess(block, chains):
        for k in range(rows.steps):
            lanes(block.excess + k)[lane] = chains.excess[rows.first_step + k]


cdef void catch_up_with_nu(const Block* block, Part* part, vd last_log_nu) noexcept nogil:
    """Move each V from the nu that its subject last saw."""
    cdef vd change = parameters_at(block.theta, part.at).log_nu - last_log_nu
    change = where_positive(vabs(change), change)  # a subject that has seen no nu yet holds NaN, and stays
    if part.family != NORMAL and any_positive(vabs(change)):
        fill_transport(part)
        move_with_nu(part, change)


cdef void load_replica(Block* block, const Chains* chains, int replica) noexcept nogil:
    cdef vd last_log_nu[MOST_PARTS]
    cdef Py_ssize_t k
    cdef int lane, i
    use_replica(block, replica)
    reset_mixing(block)
    if block.setup.censored:
        clear(block.excess, block.n)
    for lane in range(LANES):
        load_lane(block, chains, rows_of(block, chains, lane, replica), lane, last_log_nu)
    for i in range(block.part_count):
        catch_up_with_nu(block, block.parts[i], last_log_nu[i])
    refresh_all(block)
    if block.setup.censored:
        for k in range(block.n):
            block.excess[k] *= unit_of_excess(block, k)
        centre_rows(block, block.theta)


cdef void load_path(Block* block, const Chains* chains, int lane) noexcept nogil:
    """Its normals, and the effects' V."""
    cdef int processes = block.shape.processes
    cdef int q = block.shape.q
    cdef int64_t subject = block.subject[lane]
    cdef double* normals = chains.path_normals + block.cohort.first[subject] * processes
    cdef Py_ssize_t i
    for i in range(steps_of(block.cohort, subject) * processes):
        lanes(block.normals + i)[lane] = normals[i]
    for i in range(q):
        lanes(effects_normals(block) + i)[lane] = chains.effects_normals[subject * q + i]
    if block.effects.family != NORMAL:
        lanes(&block.effects.V)[lane] = chains.effects_V[subject]


cdef void load_chains(Block* block, const Chains* chains, bint from_jumps) noexcept nogil:
    """Every replica, and with an event the path. The cold replica comes last, and so is left in use."""
    cdef int replica, lane
    for replica in range(block.ladder.count - 1, -1, -1):
        load_replica(block, chains, replica)
        if from_jumps:
            add_jumps(block, splat(1.0))
            refresh_all(block)
    if is_tempered(block):
        prepare_hot_replicas(block)
    if block.setup.tilted:
        clear(block.normals, block.n * block.shape.processes)
        for lane in range(LANES):
            load_path(block, chains, lane)
        resume_path(block)


cdef void prepare_for_storing(Block* block, const Chains* chains) noexcept nogil:
    """Leave V / h in each part's `squares`, and divide the excess by its unit."""
    cdef Part* part
    cdef vd value
    cdef Py_ssize_t k
    cdef int i
    for i in range(block.part_count):
        part = block.parts[i]
        if part.family != NORMAL:
            for k in range(part.n):
                value = or_one(part.V[k] / or_one(part.h[k]))
                part.squares[k] = if_less(value, splat(LARGEST_STORED), value, splat(1.0))
    if keeps_excess(block, chains):
        for k in range(block.n):
            value = block.excess[k] / unit_of_excess(block, k)
            block.excess[k] = if_less(vabs(value), splat(LARGEST_EXCESS), value, splat(0.0))


cdef void store_lane(Block* block, const Chains* chains, Rows rows, int lane) noexcept nogil:
    cdef int parts = block.step_part_count
    cdef double* ratios = chains.ratios + rows.first_step * parts
    cdef Part* part
    cdef Py_ssize_t k
    cdef int i, j
    for i in range(parts):
        part = block.parts[i]
        chains.log_nu[rows.replica * parts + i] = parameters_at(block.theta, part.at).log_nu
        if part.family != NORMAL:
            for k in range(rows.steps):
                ratios[k * parts + i] = lanes(part.squares + k)[lane]
    for j in range(block.shape.noises):
        part = &block.noise[j].shared
        if part.family != NORMAL:
            chains.shared_V[rows.replica * block.shape.noises + j] = lanes(part.squares)[lane]
    if keeps_excess(block, chains):
        for k in range(rows.steps):
            chains.excess[rows.first_step + k] = lanes(block.excess + k)[lane]


cdef inline double storable(vd x, int lane, double otherwise) noexcept nogil:
    cdef double value = lanes(&x)[lane]
    return value if fabs(value) < LARGEST_STORED else otherwise


cdef void store_path(Block* block, const Chains* chains, int lane) noexcept nogil:
    cdef int processes = block.shape.processes
    cdef int q = block.shape.q
    cdef int64_t subject = block.subject[lane]
    cdef double* normals = chains.path_normals + block.cohort.first[subject] * processes
    cdef Py_ssize_t i
    for i in range(steps_of(block.cohort, subject) * processes):
        normals[i] = storable(block.normals[i], lane, 0.0)
    for i in range(q):
        chains.effects_normals[subject * q + i] = storable(effects_normals(block)[i], lane, 0.0)
    if block.effects.family != NORMAL:
        chains.effects_V[subject] = storable(block.effects.V, lane, 1.0)


cdef void store_chains(Block* block, const Chains* chains, int used) noexcept nogil:
    """The reverse of `load_chains`, for the first `used` lanes."""
    cdef int replica, lane
    if block.setup.tilted:
        whiten_path(block)
        for lane in range(used):
            store_path(block, chains, lane)
    for replica in range(block.ladder.count - 1, -1, -1):
        use_replica(block, replica)
        prepare_for_storing(block, chains)
        for lane in range(used):
            store_lane(block, chains, rows_of(block, chains, lane, replica), lane)
