"""The derivative of the score in the parameters, for Louis's identity.

The observed information is -E[d score / d theta] - Var(score), over the posterior of what is sampled. The derivative is
a forward difference to nearby parameters, called probes, at which each V has moved along its transport.

In a joint model a probe also holds the path's normals. The score that belongs to that movement has the change in log S
in place of the event's part, so the identity wants the covariance of the two scores. Their difference has the mean
zero, and its product with the score is counted with the derivative.
"""

from ngme_core.lanes.block.bundle cimport Bundle, Strand, theta_at
from ngme_core.lanes.block.parameters cimport differs, set_effects, set_parameters
from ngme_core.lanes.block.structs cimport Block, Hazard
from ngme_core.lanes.conditional.factor cimport factorise
from ngme_core.lanes.conditional.path cimport retrace_path, whiten_path
from ngme_core.lanes.conditional.strands cimport factorise_strands
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.families.quadrature cimport Grid
from ngme_core.lanes.inputs.layout cimport PartParameters, parameters_at
from ngme_core.lanes.samplers.latent cimport refresh
from ngme_core.lanes.scores.event cimport score_joint
from ngme_core.lanes.scores.score cimport score_factorised, score_strands
from ngme_core.lanes.scores.summed_noise cimport score_summed_noise
from ngme_core.lanes.vectors.arena cimport Arena, reserve, reserve_structs
from ngme_core.lanes.vectors.simd cimport copy, or_one, round_up_to_even, splat, vd, vmax

cdef double LEAST_FACTOR = 0.5  # on a V, which a huge drift could otherwise make negative


cdef struct SavedPath:
    vd effects_V
    vd effects_drift
    vd log_S


cdef void reserve_probes(Probes* probes, Arena* arena, const Bundle* bundle, const Py_ssize_t* longest) noexcept nogil:
    """`longest` has the most steps of each strand."""
    cdef const Block* block
    cdef Py_ssize_t entries = 0
    cdef int number
    probes.change = reserve(arena, probes.count * bundle.size)
    probes.score = reserve(arena, bundle.size)
    probes.event_score = reserve(arena, bundle.size)
    for number in range(bundle.count):
        block = &bundle.strand[number].block
        if probes.count:
            entries = block.step_part_count * round_up_to_even(longest[number]) + 2 * block.shape.noises
        probes.saved[number].entries = <SavedEntry*>reserve_structs(arena, entries, sizeof(SavedEntry))


cdef void evaluate_score(Bundle* bundle, vd* score) noexcept nogil:
    """At the V as they stand. A joint model keeps its factor from its last step."""
    cdef Block* block = &bundle.strand[0].block
    if bundle.count > 1:
        factorise_strands(bundle)
        score_strands(bundle, score)
    elif block.setup.tilted:
        score_joint(block, score)
    elif block.summed_noise != NULL:
        score_summed_noise(block, score)
    else:
        factorise(block)
        score_factorised(block, score)


cdef void save_parts(const Block* block, SavedParts* parts) noexcept nogil:
    cdef SavedEntry* saved = parts.entries
    cdef const Part* part
    cdef Py_ssize_t k
    cdef int i
    for i in range(block.part_count):
        part = block.parts[i]
        for k in range(part.n):
            saved[k].V = part.V[k]
            saved[k].h = part.h[k]
            saved[k].drift = part.drift[k]
            saved[k].control_drift = part.control_drift[k]
        saved += part.n
        parts.displaced[i] = False


cdef struct PartStep:
    # What a probe changes of one part, as far as that moves its V.
    double log_nu
    double mu
    bint rates


cdef inline PartStep step_of(const Part* part, const double* base, const double* theta) noexcept nogil:
    cdef const PartParameters* old = parameters_at(base, part.at)
    cdef const PartParameters* new = parameters_at(theta, part.at)
    cdef PartStep step
    step.log_nu = new.log_nu - old.log_nu if part.family != NORMAL else 0.0
    step.mu = new.mu - old.mu if part.has_controls else 0.0
    step.rates = differs(new.log_rates, old.log_rates, part.rate_count)
    return step


cdef void move_entries(Part* part, const SavedEntry* saved, PartStep step) noexcept nogil:
    """Move each V from its saved value. The steps are so small that first order is exact enough."""
    cdef vd log_h_step = splat(0.0)
    cdef vd log_nu_step, mu_step, by_controls, log_V_step
    cdef Py_ssize_t k
    if part.family == NORMAL:
        copy(part.V, part.h, part.n)
        return
    for k in range(part.n):
        if step.rates:
            log_h_step = (part.h[k] - saved[k].h) / or_one(part.h[k])
        log_nu_step = step.log_nu + log_h_step
        mu_step = step.mu + part.mu * log_h_step
        by_controls = saved[k].control_drift.log_nu * log_nu_step + saved[k].control_drift.mu * mu_step
        log_V_step = log_h_step + saved[k].drift * log_nu_step + by_controls
        part.V[k] = saved[k].V * vmax(1.0 + log_V_step, splat(LEAST_FACTOR))


cdef void move_strand(Strand* strand, SavedParts* parts, int row) noexcept nogil:
    cdef Block* block = &strand.block
    cdef const double* theta = theta_at(strand, row)
    cdef const SavedEntry* saved = parts.entries
    cdef PartStep step
    cdef bint moves
    cdef int i
    set_parameters(block, theta, block.theta)
    for i in range(block.part_count):
        step = step_of(block.parts[i], strand.theta, theta)
        moves = step.log_nu != 0.0 or step.mu != 0.0 or step.rates
        if moves or parts.displaced[i]:
            move_entries(block.parts[i], saved, step)
            refresh(block, i)
        parts.displaced[i] = moves
        saved += block.parts[i].n
    strand.has_factor = False


cdef void go_to_row(Bundle* bundle, Probes* probes, int row) noexcept nogil:
    """Go to this row of theta. Most probes change only one strand."""
    cdef Strand* strand
    cdef int number
    for number in range(bundle.count):
        strand = bundle.strand + number
        if differs(theta_at(strand, row), strand.block.theta, strand.block.layout.size):
            move_strand(strand, probes.saved + number, row)
    if bundle.count > 1:
        set_effects(&bundle.joint.block, theta_at(&bundle.joint, row))


cdef SavedPath save_path(Block* block, Probes* probes) noexcept nogil:
    cdef const Hazard* hazard = &block.hazard
    whiten_path(block)
    copy(probes.event_score, hazard.score, block.layout.size)
    return SavedPath(effects_V=block.effects.V, effects_drift=hazard.effects_V.drift[0], log_S=hazard.path.log_S)


cdef vd move_path(Strand* strand, const Probes* probes, const SavedPath* saved) noexcept nogil:
    """Take the path to the block's parameters, and return how much more log S has changed than its score says."""
    cdef Block* block = &strand.block
    cdef const double* base = strand.theta
    cdef double log_nu_step = block.theta[block.layout.effects_nu] - base[block.layout.effects_nu]
    block.effects.V = saved.effects_V * (1.0 + saved.effects_drift * log_nu_step)
    retrace_path(block)
    cdef vd remainder = block.hazard.path.log_S - saved.log_S
    cdef int i
    for i in range(block.layout.size):
        remainder -= (block.theta[i] - base[i]) * probes.event_score[i]
    return remainder


cdef void run_probes(Bundle* bundle, Probes* probes, const vd* score, vd weight) noexcept nogil:
    """Add each probe's change from `score`, which is the score here and now, to `probes.change`.

    The blocks end at their first parameters. Without an event the factor is then out of date.
    """
    cdef Strand* first = bundle.strand  # which is alone if it has an event, or any V that is summed out
    cdef bint is_tilted = first.block.setup.tilted
    cdef Grid* outermost = &first.block.effects.mixture.grid
    if first.block.summed_noise != NULL:
        outermost = &first.block.noise_grid
    cdef SavedPath saved_path
    cdef int probe, i
    for i in range(bundle.count):
        save_parts(&bundle.strand[i].block, probes.saved + i)
    if is_tilted:
        saved_path = save_path(&first.block, probes)

    cdef vd remainder = splat(0.0)
    cdef vd* change
    outermost.frozen = True
    for probe in range(probes.count):
        go_to_row(bundle, probes, probe + 1)
        if is_tilted:
            remainder = move_path(first, probes, &saved_path)
        evaluate_score(bundle, probes.score)
        change = probes.change + probe * bundle.size
        for i in range(bundle.size):
            change[i] += weight * (probes.score[i] - score[i] + remainder * score[i])
    outermost.frozen = False

    go_to_row(bundle, probes, 0)
    if is_tilted:
        move_path(first, probes, &saved_path)
