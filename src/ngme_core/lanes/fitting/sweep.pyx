"""Sweeps of the chain over a cohort, with the mean of each subject's score and the two terms of Louis's identity."""

import numpy as np

from libc.stdint cimport int64_t, uint64_t

from ngme_core.lanes.block.bundle cimport MOST_STRANDS, NO_PLACE, Bundle, Strand
from ngme_core.lanes.block.loading cimport load_subjects, prefetch_subject
from ngme_core.lanes.block.memory cimport reserve_block, reserve_strands
from ngme_core.lanes.block.parameters cimport set_effects, set_parameters
from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.conditional.factor cimport draw_effects_V, factorise
from ngme_core.lanes.conditional.likelihood cimport log_likelihood
from ngme_core.lanes.conditional.strands cimport log_likelihood_of_strands
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.fitting.chains cimport Chains, chains_of, load_chains, prefetch_chain, store_chains
from ngme_core.lanes.fitting.offsets cimport add_offset_scores, offsets_per_step, store_offset_scores
from ngme_core.lanes.fitting.probes cimport Probes, evaluate_score, reserve_probes, run_probes
from ngme_core.lanes.inputs.cohort cimport Cohort, Packed, checked_subjects, most_steps
from ngme_core.lanes.inputs.layout cimport Layout
from ngme_core.lanes.inputs.setup cimport Setup, choose_controls, replicas_needed, setup_of
from ngme_core.lanes.samplers.joint cimport event_log_likelihood, joint_step
from ngme_core.lanes.samplers.latent cimport reset_mixing
from ngme_core.lanes.samplers.step cimport plain_step, step_strands
from ngme_core.lanes.statespace.algebra cimport dot
from ngme_core.lanes.vectors.arena cimport Arena, allocate, reserve
from ngme_core.lanes.vectors.buffers cimport doubles, integers, writable_doubles, writable_integers
from ngme_core.lanes.vectors.simd cimport (
    LANES, cancelled, clear, copy, flush_subnormals, lane_sum, lanes, restore_subnormals, seed_lane, take_ticket, vd,
)

LANE_COUNT = LANES

cdef enum:
    RECENT = 8  # scores whose outer products are added at once, which costs little more than one


cdef struct Run:
    # Python's `Run`.
    int burn  # sweeps before the scores count
    int sweeps  # 0 evaluates the score at V as it stands
    int probe_every  # sweeps; 0 for never
    uint64_t key
    bint with_loglik
    bint from_jumps


cdef struct Task:
    # Python's `Task` and `Results`.
    const int64_t* subjects
    const double* weights
    const int64_t* chunks
    Py_ssize_t chunk_count
    double* scores
    double* logliks
    double* squares
    double* changes
    double* offset_scores  # NULL unless they are asked for


cdef struct Tally:
    vd* score  # of this sweep
    vd* mean  # over the block's sweeps
    vd* recent  # (size, RECENT): scores that are not yet in `square`
    vd* square  # (size × size), lower triangle: the weighted sum of E[s s'] over the chunk
    vd* offset_scores  # their mean over the block's sweeps
    vd loglik
    vd weight  # of each lane's subject


cdef struct Worker:
    # All that one thread needs.
    Run run
    Task task
    const int64_t* ticket
    Bundle bundle
    Chains chains[MOST_STRANDS]  # of each strand that samples anything
    Tally tally
    Probes probes


cdef void add_recent_squares(Tally* tally, int size, int filled, vd weight) noexcept nogil:
    """Add the outer products of the first `filled` recent scores to `square`."""
    cdef vd weighted[RECENT]
    cdef vd* square = tally.square
    cdef vd* recent = tally.recent
    cdef int i, j, k
    for i in range(size):
        clear(recent + RECENT * i + filled, RECENT - filled)
        for k in range(RECENT):
            weighted[k] = weight * recent[RECENT * i + k]
        for j in range(i + 1):
            square[i * size + j] += dot(weighted, recent + RECENT * j, RECENT)


cdef inline void count_score(Tally* tally, int size, int sweep, int sweeps) noexcept nogil:
    """Add the score of this sweep, out of so many, to the mean and the mean square."""
    cdef double share = 1.0 / sweeps
    cdef int place = sweep % RECENT
    cdef int i
    for i in range(size):
        tally.mean[i] += tally.score[i] * share
        tally.recent[RECENT * i + place] = tally.score[i]
    if place == RECENT - 1 or sweep == sweeps - 1:
        add_recent_squares(tally, size, place + 1, tally.weight * share)


cdef inline void take_step(Bundle* bundle, bint has_factor, bint burning) noexcept nogil:
    """`has_factor` says whether that of a block that is alone, and has no event, is up to date."""
    cdef Block* block = &bundle.strand[0].block
    if bundle.count > 1:
        step_strands(bundle, burning)
    elif block.setup.tilted:
        joint_step(block, burning)
    else:
        if not has_factor:
            factorise(block)
        draw_effects_V(block)
        plain_step(block, burning)


cdef void burn_in(Worker* worker) noexcept nogil:
    cdef int _
    for _ in range(worker.run.burn):
        if cancelled(worker.ticket):
            return
        take_step(&worker.bundle, has_factor=False, burning=True)


cdef vd last_log_likelihood(Bundle* bundle) noexcept nogil:
    """After `evaluate_score`."""
    cdef Block* block = &bundle.strand[0].block
    if bundle.count > 1:
        return log_likelihood_of_strands(bundle)
    if block.summed_noise != NULL:
        return block.noise_grid.log_total
    return log_likelihood(block)


cdef inline void evaluate(Worker* worker) noexcept nogil:
    """Fill the tally's score and, if they are asked for, its log-likelihood and this sweep's part of the offsets'."""
    evaluate_score(&worker.bundle, worker.tally.score)
    if worker.task.offset_scores != NULL:
        add_offset_scores(&worker.bundle.strand[0].block, 1.0 / max(worker.run.sweeps, 1), worker.tally.offset_scores)
    if worker.run.with_loglik:
        worker.tally.loglik = last_log_likelihood(&worker.bundle)


cdef void score_as_it_stands(Worker* worker) noexcept nogil:
    evaluate(worker)
    copy(worker.tally.mean, worker.tally.score, worker.bundle.size)
    if worker.run.probe_every:
        run_probes(&worker.bundle, &worker.probes, worker.tally.score, worker.tally.weight)


cdef void score_over_sweeps(Worker* worker) noexcept nogil:
    cdef Bundle* bundle = &worker.bundle
    cdef Tally* tally = &worker.tally
    cdef int sweeps = worker.run.sweeps
    cdef int probe_every = min(worker.run.probe_every, sweeps)
    cdef bint probes_now
    cdef int sweep
    for sweep in range(sweeps):
        if cancelled(worker.ticket):
            return
        evaluate(worker)
        count_score(tally, bundle.size, sweep, sweeps)
        probes_now = probe_every and (sweep + 1) % probe_every == 0
        if probes_now:
            run_probes(bundle, &worker.probes, tally.score, tally.weight * (1.0 / (sweeps // probe_every)))
        take_step(bundle, has_factor=not probes_now, burning=False)


cdef void run_bundle(Worker* worker) noexcept nogil:
    """Leave each lane's mean score in the tally, and add to the chunk's sums."""
    cdef Block* first = &worker.bundle.strand[0].block
    cdef const Run* run = &worker.run
    clear(worker.tally.mean, worker.bundle.size)
    if worker.task.offset_scores != NULL:
        clear(worker.tally.offset_scores, first.n * offsets_per_step(first))
    if first.setup.event and run.with_loglik:
        worker.tally.loglik = event_log_likelihood(first, run.burn, max(run.sweeps, 1))
        return
    burn_in(worker)
    if run.sweeps:
        score_over_sweeps(worker)
    else:
        score_as_it_stands(worker)


cdef void fill_lanes(Worker* worker, int number, Py_ssize_t start, int used) noexcept nogil:
    """Give one strand's lanes the task's subjects from `start` on. A spare lane repeats the last."""
    cdef Block* block = &worker.bundle.strand[number].block
    cdef int64_t subject, stream
    cdef int lane
    for lane in range(LANES):
        subject = worker.task.subjects[start + min(lane, used - 1)]
        block.subject[lane] = subject
        stream = subject + number * LANES * block.cohort.subjects
        if lane >= used:
            stream += lane * block.cohort.subjects  # single-precision draws cross the lanes, so it needs another
        if not block.setup.exact:
            seed_lane(&block.rng, lane, worker.run.key, stream)
            prefetch_chain(block, worker.chains + number, lane)
        prefetch_subject(block.cohort, subject)


cdef void load_strand(Worker* worker, int number, Py_ssize_t start, int used) noexcept nogil:
    cdef Strand* strand = worker.bundle.strand + number
    cdef Block* block = &strand.block
    fill_lanes(worker, number, start, used)
    load_subjects(block)
    block.clock = worker.run.key + block.subject[0] // LANES  # so that a short call has its share of collapsed steps
    set_parameters(block, strand.theta, NULL)
    if block.setup.exact:
        reset_mixing(block)
    else:
        load_chains(block, worker.chains + number, worker.run.from_jumps)
    strand.has_factor = False


cdef void sweep_subjects(Worker* worker, Py_ssize_t start, int used) noexcept nogil:
    """One bundle: so many of the task's subjects, from `start` on."""
    cdef Bundle* bundle = &worker.bundle
    cdef const Run* run = &worker.run
    cdef int lane, i
    for lane in range(LANES):
        lanes(&worker.tally.weight)[lane] = worker.task.weights[start + lane] if lane < used else 0.0
    for i in range(bundle.count):
        load_strand(worker, i, start, used)

    run_bundle(worker)

    for i in range(bundle.count):
        if (run.burn or run.sweeps) and not bundle.strand[i].block.setup.exact:
            store_chains(&bundle.strand[i].block, worker.chains + i, used)
    if worker.task.offset_scores != NULL:
        store_offset_scores(&bundle.strand[0].block, worker.tally.offset_scores, used, worker.task.offset_scores)
    for lane in range(used):
        for i in range(bundle.size):
            worker.task.scores[(start + lane) * bundle.size + i] = lanes(worker.tally.mean + i)[lane]
        if run.with_loglik:
            worker.task.logliks[start + lane] = lanes(&worker.tally.loglik)[lane]


cdef void sweep_chunk(Worker* worker, Py_ssize_t chunk) noexcept nogil:
    cdef int size = worker.bundle.size
    cdef int change_size = worker.probes.count * size
    cdef Py_ssize_t start = worker.task.chunks[chunk]
    cdef Py_ssize_t stop = worker.task.chunks[chunk + 1]
    clear(worker.tally.square, size * size)
    clear(worker.probes.change, change_size)
    while start < stop:
        sweep_subjects(worker, start, min(LANES, stop - start))
        start += LANES

    cdef double* square = worker.task.squares + chunk * size * size
    cdef double* change = worker.task.changes + chunk * change_size
    cdef int i, j
    for i in range(size):
        for j in range(i + 1):
            square[i * size + j] = lane_sum(worker.tally.square[i * size + j])
            square[j * size + i] = square[i * size + j]
    for i in range(change_size):
        change[i] = lane_sum(worker.probes.change[i])


cdef Run run_of(object run, bint exact, int probes) except *:
    cdef Run checked = Run(run.burn, run.sweeps, run.probe_every, run.key, run.loglik, run.from_jumps)
    if min(checked.burn, checked.sweeps, checked.probe_every) < 0:
        raise ValueError("no count of sweeps may be negative")
    if exact:
        checked.burn = 0
        checked.sweeps = 0
    if not probes:
        checked.probe_every = 0
    return checked


cdef Task task_of(object task, object results, const Bundle* bundle, bint with_loglik, int probes) except *:
    cdef const Block* first = &bundle.strand[0].block
    cdef int size = bundle.size
    cdef Py_ssize_t n = len(task.subjects)
    cdef Task checked
    checked.subjects = integers(task.subjects, "subjects", (n,))
    checked.weights = doubles(task.weights, "weights", (n,))
    checked.chunk_count = len(task.chunks) - 1
    checked.chunks = integers(task.chunks, "chunks", (checked.chunk_count + 1,))
    if np.min(task.chunks) < 0 or np.max(task.chunks) > n:
        raise ValueError("chunks must lie within subjects")
    checked.scores = writable_doubles(results.scores, "scores", (n, size))
    checked.squares = writable_doubles(results.squares, "squares", (checked.chunk_count, size, size))
    checked.changes = writable_doubles(results.changes, "changes", (checked.chunk_count, probes, size))
    checked.logliks = NULL
    if with_loglik:
        checked.logliks = writable_doubles(results.logliks, "logliks", (n,))
    checked.offset_scores = NULL
    if results.offset_scores is not None:
        if bundle.count > 1:
            raise ValueError("several strands give no scores of offsets")
        shape = (first.cohort.steps, offsets_per_step(first))
        checked.offset_scores = writable_doubles(results.offset_scores, "offset_scores", shape)
    return checked


cdef int read_strand(Worker* worker, int number, object given, object run, object task) except -1:
    """From Python's `Strand`. Its block gets the cohort and the setup, and nothing else yet."""
    cdef Packed packed = <Packed?>given.packed
    if packed is None:
        raise TypeError("a strand needs its cohort")
    cdef const Cohort* cohort = &packed.cohort
    cdef Strand* strand = worker.bundle.strand + number
    cdef const int64_t* subjects = checked_subjects(cohort, task.subjects)
    strand.theta = doubles(given.theta, "theta", (1 + worker.probes.count, cohort.layout.size))

    cdef Setup setup = setup_of(cohort, given.families, task.tempered)
    if run.control_variates:
        choose_controls(&setup, cohort, strand.theta)
    if run.loglik:
        setup.tilted = False
    cdef int replicas = replicas_needed(setup.tilted, setup.jumps, setup.tempered)
    if not setup.exact:
        worker.chains[number] = chains_of(cohort, given.state, subjects, len(task.subjects), replicas)
    strand.block.cohort = cohort
    strand.block.setup = setup
    strand.block.layout = cohort.layout
    return 0


cdef int read_places(Strand* strand, object places, int size) except -1:
    strand.places = integers(places, "places", (strand.block.layout.size,))
    if np.min(places) < NO_PLACE or np.max(places) >= size:
        raise ValueError("places must lie within the scores")
    return 0


cdef int read_joint_effects(Worker* worker, object strands, object joint) except -1:
    """From Python's `JointEffects`, after each of several strands has been read."""
    cdef Bundle* bundle = &worker.bundle
    cdef const Block* block
    cdef int q = 0
    cdef int number
    bundle.size = joint.size
    for number in range(bundle.count):
        block = &bundle.strand[number].block
        sums_noise = block.setup.exact and block.setup.outliers
        if block.setup.effects != NORMAL or block.setup.event or sums_noise:
            raise ValueError("a strand must have Normal effects and no event, and sum out no V")
        read_places(bundle.strand + number, strands[number].places, bundle.size)
        q += block.cohort.shape.q

    cdef Layout* layout = &bundle.joint.block.layout
    layout.root = 0
    layout.skew = q * q
    layout.effects_nu = layout.skew + q
    layout.size = layout.effects_nu + 1
    bundle.joint.theta = doubles(joint.theta, "theta", (1 + worker.probes.count, layout.size))
    return read_places(&bundle.joint, joint.places, bundle.size)


cdef void reserve_worker(Worker* worker, Arena* arena, Py_ssize_t subjects) noexcept nogil:
    cdef Bundle* bundle = &worker.bundle
    cdef Py_ssize_t longest[MOST_STRANDS]
    cdef Block* block
    cdef int number
    for number in range(bundle.count):
        block = &bundle.strand[number].block
        block.ticket = worker.ticket
        longest[number] = most_steps(block.cohort, worker.task.subjects, subjects)
        reserve_block(block, arena, block.cohort, block.setup, longest[number])
    if bundle.count > 1:
        reserve_strands(bundle, arena)
    worker.tally.score = reserve(arena, bundle.size)
    worker.tally.mean = reserve(arena, bundle.size)
    worker.tally.recent = reserve(arena, RECENT * bundle.size)
    worker.tally.square = reserve(arena, bundle.size * bundle.size)
    if worker.task.offset_scores != NULL:
        worker.tally.offset_scores = reserve(arena, longest[0] * offsets_per_step(&bundle.strand[0].block))
    reserve_probes(&worker.probes, arena, bundle, longest)


def sweep(strands, joint, run, task, results, ticket):
    """Work through the chunks of a `task` until `ticket` runs out. Any number of threads may call this at once.

    `joint` ties several `strands` together, and is None for one. Each theta has the parameters in its first row, and
    then any probes. Each strand's state is updated in place. Each chunk has its own row of sums in `results`, so no sum
    depends on which thread took it. banded.py and strands.py have the types.

    With an event, `run.loglik` asks for log p(event | y) alone, and there are no scores.
    """
    cdef Worker worker
    cdef Bundle* bundle = &worker.bundle
    if not 1 <= len(strands) <= MOST_STRANDS:
        raise ValueError(f"there must be from 1 to {<int>MOST_STRANDS} strands")
    if len(strands[0].theta) < 1:
        raise ValueError("theta must have a row")
    bundle.count = len(strands)
    worker.probes.count = len(strands[0].theta) - 1
    cdef bint exact = True
    cdef int number
    for number in range(bundle.count):
        read_strand(&worker, number, strands[number], run, task)
        exact &= bundle.strand[number].block.setup.exact
    bundle.size = bundle.strand[0].block.layout.size
    if bundle.count > 1:
        read_joint_effects(&worker, strands, joint)
    worker.run = run_of(run, exact, worker.probes.count)
    worker.task = task_of(task, results, bundle, run.loglik, worker.probes.count)
    cdef int64_t* counter = writable_integers(ticket, "ticket", (1,))
    worker.ticket = counter

    cdef Arena arena = Arena(NULL, 0)
    reserve_worker(&worker, &arena, len(task.subjects))
    _memory = allocate(&arena)
    reserve_worker(&worker, &arena, len(task.subjects))
    if bundle.count > 1:
        set_effects(&bundle.joint.block, bundle.joint.theta)

    cdef Py_ssize_t chunk
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        chunk = take_ticket(counter)
        while 0 <= chunk < worker.task.chunk_count:
            sweep_chunk(&worker, chunk)
            chunk = take_ticket(counter)
        restore_subnormals(mode)
