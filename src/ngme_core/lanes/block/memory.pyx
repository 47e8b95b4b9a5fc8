"""The arrays of a block, for subjects of up to a given length."""

from ngme_core.lanes.block.bundle cimport Bundle, Strand
from ngme_core.lanes.block.structs cimport (
    STRETCH, Block, Cause, Effects, EffectsMixture, EffectsPrior, Hazard, HotProposals, JumpBoost, Link, Noise, Path,
    Pivot, Process, Replica, RowTerm, SwapWork, gaussian_size, is_tempered, use_replica,
)
from ngme_core.lanes.families.definitions cimport NORMAL, reaches_zero
from ngme_core.lanes.families.part cimport reserve_part
from ngme_core.lanes.families.quadrature cimport EXACT_DEPTH, MOST_NODES, SAMPLED_DEPTH, reserve_grid
from ngme_core.lanes.inputs.cohort cimport SHARED, Cohort
from ngme_core.lanes.inputs.event cimport CauseArrays
from ngme_core.lanes.inputs.setup cimport HOT_REPLICAS, PartSetup, Setup, replicas_needed
from ngme_core.lanes.processes.dynamics cimport Cell, Dynamics
from ngme_core.lanes.statespace.algebra cimport Move
from ngme_core.lanes.statespace.shapes cimport Shape, Slot, effects_alone, slot_of, work_size
from ngme_core.lanes.vectors.arena cimport Arena, reserve, reserve_structs
from ngme_core.lanes.vectors.simd cimport lanes, round_up_to_even, splat

cdef double NOISE_FLOOR = 1e-8  # added to a noise's V that `reaches_zero`, as its 1 / V would swamp the elimination

# Nearly geometric. On real kidney series, about a third of the swaps between neighbours are then accepted. Four to six
# replicas, with a last power from 0.1 to 0.25, did equally well for their cost.
cdef double[HOT_REPLICAS] HOT_POWERS = [0.7, 0.47, 0.31, 0.2]


cdef EffectsPrior reserve_effects_prior(Arena* arena, int q) noexcept nogil:
    return EffectsPrior(centre=reserve(arena, q), root=reserve(arena, q * q))


cdef void reserve_effects(Effects* effects, Arena* arena, int family, int q) noexcept nogil:
    effects.family = family
    effects.marginal = reserve_effects_prior(arena, q)
    effects.centre = effects.marginal.centre
    effects.root = effects.marginal.root
    effects.V = splat(1.0)
    effects.Omega = reserve(arena, q * q)
    effects.omega = reserve(arena, q)
    effects.Omega_root = reserve(arena, q * q)
    effects.cholesky = reserve(arena, q * q)
    effects.mean_N = reserve(arena, q)
    effects.mean = reserve(arena, q)
    effects.covariance = reserve(arena, q * q)


cdef void reserve_effects_mixture(EffectsMixture* mixture, Arena* arena, int q, double depth) noexcept nogil:
    """q is 0 for Normal effects."""
    reserve_grid(&mixture.grid, arena, q > 0, depth)
    mixture.rotation = reserve(arena, q * q)
    mixture.loadings = reserve(arena, q * q)
    mixture.eigenvalues = reserve(arena, q)
    mixture.linear = reserve(arena, q)
    mixture.linear_slope = reserve(arena, q)
    mixture.variances = reserve(arena, MOST_NODES * q)
    mixture.work = reserve(arena, (q + 1) * (2 * q + 3))  # for `MixtureMoments` of scores/effects.pyx
    mixture.third = splat(0.0)
    mixture.fourth = splat(0.0)


cdef void reserve_process(Block* block, Arena* arena, int c, Py_ssize_t n) noexcept nogil:
    cdef Process* process = block.process + c
    cdef const Dynamics* dynamics = block.cohort.dynamics[c]
    cdef Slot slot = slot_of(block.shape, c)
    cdef int i
    process.dynamics = dynamics
    reserve_part(&process.part, arena, block.setup.process[c].family, n)
    process.part.at = block.layout.process[c]
    process.part.rate_count = dynamics.rate_count
    process.part.first = 1 if dynamics.closed else 0
    process.part.has_controls = block.setup.process[c].has_controls
    process.cells = <Cell*>reserve_structs(arena, n, sizeof(Cell))
    process.move = <Move*>reserve_structs(arena, n, sizeof(Move))
    process.pivot = <Pivot*>reserve_structs(arena, n, sizeof(Pivot))
    process.gain = reserve(arena, n * slot.m)
    process.by_loading = NULL
    if block.cohort.owner[c] == SHARED:
        process.by_loading = reserve(arena, n)
    for i in range(dynamics.rate_count):
        process.move_slopes[i] = <Move*>reserve_structs(arena, n, sizeof(Move))
    if dynamics.rate_count:
        process.mass_slope = reserve(arena, n)
        process.later_Omega = reserve(arena, n * slot.order * slot.m)
        process.later_omega = reserve(arena, n * slot.order)


cdef void reserve_noise(Block* block, Arena* arena, int j, Py_ssize_t n) noexcept nogil:
    cdef Noise* noise = block.noise + j
    cdef PartSetup setup = block.setup.noise[j]
    cdef bint samples_shared = setup.per_subject and not block.setup.exact
    noise.family = setup.family
    noise.per_subject = setup.per_subject
    noise.floor = NOISE_FLOOR if reaches_zero(setup.family) else 0.0
    reserve_part(&noise.rows, arena, NORMAL if setup.per_subject else setup.family, n)
    reserve_part(&noise.shared, arena, setup.family if samples_shared else NORMAL, 2)
    noise.rows.at = block.layout.noise[j]
    noise.shared.at = block.layout.noise[j]
    noise.rows.has_controls = setup.has_controls
    if block.setup.exact and setup.family != NORMAL:
        block.summed_noise = noise


cdef void reserve_parts(Block* block, Arena* arena, Py_ssize_t n) noexcept nogil:
    cdef int processes = block.shape.processes
    cdef int noises = block.shape.noises
    cdef int i
    block.step_part_count = processes + noises
    block.part_count = block.step_part_count + noises
    block.summed_noise = NULL
    for i in range(processes):
        reserve_process(block, arena, i, n)
        block.parts[i] = &block.process[i].part
    for i in range(noises):
        reserve_noise(block, arena, i, n)
        block.parts[processes + i] = &block.noise[i].rows
        block.parts[block.step_part_count + i] = &block.noise[i].shared
    reserve_grid(&block.noise_grid, arena, block.summed_noise != NULL, EXACT_DEPTH)
    block.summed_gradient = reserve(arena, n if block.summed_noise != NULL else 0)

    # A row has one noise, so the noises can share what the forward pass finds.
    block.row_gradient = block.noise[0].rows.gradient
    block.row_information = block.noise[0].rows.information
    for i in range(1, noises):
        block.noise[i].rows.gradient = block.row_gradient
        block.noise[i].rows.information = block.row_information


cdef void reserve_rows(Block* block, Arena* arena, Py_ssize_t n) noexcept nogil:
    cdef const Cohort* cohort = block.cohort
    block.observed = block.noise[0].rows.h
    block.levels = NULL
    if block.shape.noises > 1:
        block.observed = reserve(arena, n)
        block.levels = reserve(arena, n * block.shape.processes)
    block.y = reserve(arena, n)
    block.X = reserve(arena, n * cohort.p)
    block.D = reserve(arena, n * block.shape.q)
    block.centred = reserve(arena, n)
    block.rows = <RowTerm*>reserve_structs(arena, n, sizeof(RowTerm))
    block.g = block.observed
    if cohort.log_scale != NULL:
        block.g = reserve(arena, n)
        block.S = reserve(arena, n * cohort.s)
        block.log_scale = reserve(arena, n)
    block.excess = NULL
    if block.setup.censored:
        block.side = reserve(arena, n)
        block.half = reserve(arena, n)
        block.excess = reserve(arena, n)
    block.plain_half = NULL
    block.half_slopes = NULL
    if block.setup.censored and cohort.half_slopes != NULL:
        block.plain_half = reserve(arena, n)
        block.half_slopes = reserve(arena, n * cohort.p)


cdef void reserve_path(Path* path, Arena* arena, const Cohort* cohort, Py_ssize_t n) noexcept nogil:
    cdef int i
    path.N = reserve(arena, cohort.shape.q)
    path.fitted = reserve(arena, n)
    for i in range(cohort.shape.processes):
        path.shifted[i] = reserve(arena, n)
    for i in range(cohort.event.links):
        path.signal[i] = reserve(arena, n)
    for i in range(cohort.event.causes):
        path.gradient[i] = reserve(arena, n)


cdef void reserve_link(Link* link, Arena* arena, const Cohort* cohort, Py_ssize_t n) noexcept nogil:
    link.offset = reserve(arena, n)
    link.X = reserve(arena, n * cohort.p)
    link.D = reserve(arena, n * cohort.shape.q)
    link.fixed = reserve(arena, n)


cdef void reserve_cause(Cause* cause, Arena* arena, const CauseArrays* arrays, int r, Py_ssize_t n) noexcept nogil:
    cause.W = reserve(arena, n * arrays.covariates)
    cause.linear = reserve(arena, n)
    cause.loadings = reserve(arena, r)
    cause.events = reserve(arena, n)
    cause.mass = reserve(arena, n)
    cause.mass_slopes = reserve(arena, n * arrays.baselines.size)
    cause.baseline_slopes = reserve(arena, arrays.baselines.size)


cdef void reserve_perturbations(Hazard* hazard, Arena* arena, Shape shape, Py_ssize_t n) noexcept nogil:
    cdef int c
    for c in range(shape.processes):
        hazard.of_process[c].gradient = reserve(arena, n)
        hazard.of_process[c].by_log_variance = reserve(arena, n)
    hazard.of_rows.gradient = reserve(arena, n)
    hazard.of_rows.by_log_variance = reserve(arena, n)
    hazard.of_effects.mean = reserve(arena, shape.q)
    hazard.of_effects.mean_N = reserve(arena, shape.q)
    hazard.of_effects.direct = reserve(arena, shape.q)
    hazard.of_effects.midway = reserve(arena, shape.q)
    hazard.of_effects.midway_change = reserve(arena, shape.q)


cdef void reserve_hazard(
    Hazard* hazard, Arena* arena, const Cohort* cohort, int effects_family, Py_ssize_t n
) noexcept nogil:
    cdef int i
    hazard.links = cohort.event.links
    hazard.causes = cohort.event.causes
    for i in range(hazard.links):
        reserve_link(hazard.link + i, arena, cohort, n)
    for i in range(hazard.causes):
        reserve_cause(hazard.cause + i, arena, cohort.event.cause + i, cohort.shape.r, n)
    hazard.low = reserve(arena, n)
    hazard.high = reserve(arena, n)
    reserve_path(&hazard.path, arena, cohort, n)
    reserve_path(&hazard.proposal, arena, cohort, n)
    hazard.U = reserve(arena, cohort.shape.q)
    reserve_part(&hazard.effects_V, arena, effects_family, 2)
    reserve_perturbations(hazard, arena, cohort.shape, n)
    hazard.score = reserve(arena, cohort.layout.size)
    hazard.by_signal = reserve(arena, n)
    hazard.by_beta = reserve(arena, cohort.p)


cdef void reserve_replica(Block* block, Arena* arena, int number, Py_ssize_t n) noexcept nogil:
    """Replica 0, the chain itself, has the block's arrays."""
    cdef Replica* replica = block.ladder.replica + number
    cdef int i
    replica.power = 1.0
    replica.effects = block.effects.marginal
    if number >= block.ladder.first_hot:
        replica.power = HOT_POWERS[number - block.ladder.first_hot]
    for i in range(block.part_count):
        replica.V[i] = reserve(arena, n) if number > 0 else block.parts[i].V
    replica.excess = block.excess
    replica.centred = block.centred
    if number > 0 and block.setup.censored:
        replica.excess = reserve(arena, n)
        replica.centred = reserve(arena, n)


cdef void reserve_tempering(Block* block, Arena* arena, Py_ssize_t n) noexcept nogil:
    cdef HotProposals* proposals
    cdef SwapWork* swap = &block.ladder.swap
    cdef int size = gaussian_size(block.shape)
    cdef int i
    for i in range(block.step_part_count):
        proposals = block.ladder.proposals + i
        proposals.boosts = <JumpBoost*>reserve_structs(arena, n // 2, sizeof(JumpBoost))
        proposals.V = reserve(arena, n)
        proposals.margin = reserve(arena, n)
    for i in range(2):
        swap.energy[i] = reserve(arena, n)
        swap.later[i] = reserve(arena, (n // STRETCH + 2) * size)
        swap.kept[i] = reserve(arena, size)
        swap.tried[i] = reserve(arena, size)
    swap.scratch = reserve(arena, 3 * size)


cdef void reserve_ladder(Block* block, Arena* arena, Py_ssize_t n) noexcept nogil:
    cdef const Setup* setup = &block.setup
    cdef int number
    block.ladder.count = replicas_needed(setup.tilted, setup.jumps, setup.tempered)
    block.ladder.first_hot = replicas_needed(setup.tilted, setup.jumps, False)
    for number in range(block.ladder.count):
        reserve_replica(block, arena, number, n)
    if is_tempered(block):
        reserve_tempering(block, arena, n)
    use_replica(block, 0)


cdef void reserve_block(
    Block* block, Arena* arena, const Cohort* cohort, Setup setup, Py_ssize_t longest
) noexcept nogil:
    cdef Py_ssize_t n = round_up_to_even(longest)
    cdef Shape shape = cohort.shape
    cdef int mixed_effects = 0 if setup.effects == NORMAL else shape.q
    cdef double depth = EXACT_DEPTH if setup.exact else SAMPLED_DEPTH
    block.cohort = cohort
    block.setup = setup
    block.shape = shape
    block.layout = cohort.layout
    reserve_effects_mixture(&block.effects.mixture, arena, mixed_effects, depth)
    reserve_parts(block, arena, n)
    if setup.event:
        reserve_hazard(&block.hazard, arena, cohort, setup.effects, n)
    reserve_rows(block, arena, n)
    reserve_effects(&block.effects, arena, setup.effects, shape.q)
    block.normals = reserve(arena, n * max(shape.processes, 1) + 2 * shape.q + 4)  # `fill_normals` draws in fours
    block.node_score = reserve(arena, block.layout.size)
    block.work = reserve(arena, work_size(shape))
    block.zeros = lanes(reserve(arena, max(cohort.p, shape.q, cohort.event.covariates, 4)))  # a MeshCell has 4 numbers
    reserve_ladder(block, arena, n)


cdef void reserve_strands(Bundle* bundle, Arena* arena) noexcept nogil:
    """What several strands need beside their blocks. The joint one must have its layout."""
    cdef Block* joint = &bundle.joint.block
    cdef Strand* strand
    cdef int q = 0
    cdef int j
    for j in range(bundle.count):
        strand = bundle.strand + j
        strand.first_effect = q
        strand.score = reserve(arena, strand.block.layout.size)
        strand.block.ladder.replica[0].effects = reserve_effects_prior(arena, strand.block.shape.q)
        use_replica(&strand.block, 0)
        q += strand.block.shape.q
    joint.shape = effects_alone(q)
    joint.work = reserve(arena, work_size(joint.shape))
    reserve_effects(&joint.effects, arena, NORMAL, q)
    bundle.joint.score = reserve(arena, joint.layout.size)
