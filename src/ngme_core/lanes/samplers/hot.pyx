"""The step of a hot replica: a Metropolis update of each V singly, with U and W integrated out. See tempering.pyx.

It is the collapsed step for one disturbance at a time. With the gradient u and the information n, a change dm of the
prior mean and dv of the variance changes log p(y | V) by

    (dm (u + r) + L r² - log(1 + n dv)) / 2,      r = u - n dm,    L = dv / (1 + n dv).

The state's mean then gains the disturbance's influence times dm + L r, and its covariance L times the outer product.

A proposal comes from the prior p or from g, with equal chances. It does not depend on the state, so all are drawn
before the pass, which makes this step three times as fast as the cold chain's collapsed one.
"""

from libc.math cimport INFINITY

from ngme_core.lanes.block.structs cimport Block, HotProposals, JumpBoost, Noise, Process, is_censored
from ngme_core.lanes.conditional.moments cimport Innovation, Moments, cross_cell, fill_effects_covariance, start_moments
from ngme_core.lanes.families.definitions cimport NORMAL, Prior, prior_of
from ngme_core.lanes.families.part cimport Part, fill_normalisers
from ngme_core.lanes.families.priors cimport draw_two_ratios, prior_peaks
from ngme_core.lanes.samplers.disturbance cimport (
    LEAST_VARIANCE_RATIO, Disturbance, describe_cell, describe_row, impute_given_other_rows,
)
from ngme_core.lanes.samplers.latent cimport core_variance, least_core_variance
from ngme_core.lanes.statespace.algebra cimport subtract_outer
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES, MOST_PROCESSES, Shape, for_common_shape, slot_of, state_size
from ngme_core.lanes.vectors.simd cimport (
    LARGEST_SINGLE, Rng, first_half, if_less, if_positive, if_positivef, narrow, or_one, rcpf, second_half, softplus,
    splat, splatf, uniformf, vd, vexpf, vf, vlog, vlogf, vmax, vmin, where_positive, widen,
)

# The range of g, in widths of the noise's core. The faintest jump moves the path by so many within a follow-up, times
# the order of its process, and the plainest by so many within its own cell.
cdef double FAINTEST_JUMP = 3.0
cdef double PLAINEST_JUMP = 12.0
cdef double LARGEST_OUTLIER = 30.0
cdef double NARROWEST_RANGE = 3.0  # of log V
cdef double ABOVE_PEAK = 2.0  # g starts at least at this multiple of the prior's peak


cdef struct JumpRange:
    # The ends of g, in log(V / h).
    vd low
    vd high


cdef inline const Noise* noise_of_part(const Block* block, int number) noexcept nogil:
    """NULL if the part with this number is a process."""
    if number < block.shape.processes:
        return NULL
    return block.noise + number - block.shape.processes


cdef JumpRange jump_range(const Block* block, int number, double core, vd h, Prior prior) noexcept nogil:
    """For an entry of the part with this number, beside a noise of the variance `core`."""
    cdef vd visible = splat(core / block.parts[number].sigma ** 2) / h  # the V / h that is as wide as the noise
    cdef vd least = ABOVE_PEAK * prior_peaks(prior)
    cdef vd most = LARGEST_OUTLIER ** 2 * visible
    cdef int order
    if number < block.shape.processes:
        order = slot_of(block.shape, number).order
        least = vmax(least, (FAINTEST_JUMP * order) ** 2 * visible)
        most = PLAINEST_JUMP ** 2 * visible
        if order == 2:  # the jump is in the slope
            most = most / (h * h)
    cdef vd low = vlog(vmin(least, splat(LARGEST_SINGLE / 100.0)))
    cdef vd high = vlog(vmin(most, splat(LARGEST_SINGLE)))
    return JumpRange(low=low, high=vmax(high, low + NARROWEST_RANGE))


cdef void fill_boosts(Block* block, int number) noexcept nogil:
    cdef Part* part = block.parts[number]
    cdef const Noise* noise = noise_of_part(block, number)
    cdef double core = least_core_variance(block, number) if noise == NULL else core_variance(noise)
    cdef JumpBoost* boost
    cdef Prior priors[2]
    cdef JumpRange ranges[2]
    cdef vd h
    cdef Py_ssize_t k
    cdef int i
    fill_normalisers(part)
    for k in range(0, part.n, 2):
        for i in range(2):
            h = or_one(part.h[k + i])
            priors[i] = prior_of(part.family, part.nu, h)
            ranges[i] = jump_range(block, number, core, h, priors[i])
        boost = block.ladder.proposals[number].boosts + k // 2
        boost.p = narrow(priors[0].p, priors[1].p)
        boost.a = narrow(priors[0].a, priors[1].a)
        boost.b = narrow(priors[0].b, priors[1].b)
        boost.low = narrow(ranges[0].low, ranges[1].low)
        boost.width = narrow(ranges[0].high, ranges[1].high) - boost.low
        boost.constant = -vlogf(boost.width) - narrow(part.normaliser[k], part.normaliser[k + 1])


cdef void prepare_hot_replicas(Block* block) noexcept nogil:
    """Once the block has its parameters."""
    cdef int i
    for i in range(block.step_part_count):
        if block.parts[i].family != NORMAL:
            fill_boosts(block, i)


cdef inline vf single_ratios(const Part* part, const Noise* noise, const vd* V, Py_ssize_t k) noexcept nogil:
    """V / h of the entries k and k + 1, within the range of single precision."""
    cdef vd floor = splat(noise.floor if noise != NULL and noise.floor else 1.0 / LARGEST_SINGLE)
    cdef vd first = vmin(V[k] / or_one(part.h[k]) + floor, splat(LARGEST_SINGLE))
    cdef vd second = vmin(V[k + 1] / or_one(part.h[k + 1]) + floor, splat(LARGEST_SINGLE))
    return narrow(first, second)


cdef inline vf log_boost(const JumpBoost* boost, vf x, vf ratio) noexcept nogil:
    """log(1 + g / p) at x = log(ratio)."""
    cdef vf inside = (x - boost.low) * (boost.low + boost.width - x)
    cdef vf log_odds = boost.constant - boost.p * x + splatf(0.5) * (boost.a * ratio + boost.b * rcpf(ratio))
    return if_positivef(inside, softplus(log_odds), splatf(0.0))


cdef void add_energy(const Block* block, int number, const vd* V, vd* energy) noexcept nogil:
    """Add a part's share of H, at these V, to each step's `energy`."""
    cdef const Part* part = block.parts[number]
    cdef const Noise* noise = noise_of_part(block, number)
    cdef vf ratio, share
    cdef Py_ssize_t k
    for k in range(0, part.n, 2):
        ratio = single_ratios(part, noise, V, k)
        if noise == NULL:
            share = log_boost(block.ladder.proposals[number].boosts + k // 2, vlogf(ratio), ratio)
        else:
            share = splatf(0.5) * vlogf(ratio)
        energy[k] += where_positive(part.h[k], first_half(share))
        energy[k + 1] += where_positive(part.h[k + 1], second_half(share))


cdef inline vf log_proposal_over_target(const Block* block, int number, const vd* V, Py_ssize_t k) noexcept nogil:
    """For the entries k and k + 1 of a part, without the likelihood, and up to a constant."""
    cdef const Noise* noise = noise_of_part(block, number)
    cdef vf ratio = single_ratios(block.parts[number], noise, V, k)
    cdef vf x = vlogf(ratio)
    cdef vf boost = log_boost(block.ladder.proposals[number].boosts + k // 2, x, ratio)
    if noise == NULL:
        return splatf(block.power) * boost
    return boost - splatf(0.5 * (1.0 - block.power)) * x


cdef void draw_proposals(Block* block, int number) noexcept nogil:
    """Fill a part's proposed V and their margins. Short loops keep several vectors in flight."""
    cdef const Part* part = block.parts[number]
    cdef HotProposals proposals = block.ladder.proposals[number]
    cdef vd* V = proposals.V
    cdef Rng rng = block.rng
    cdef const JumpBoost* boost
    cdef vf place, jump, log_ratio
    cdef Py_ssize_t k
    for k in range(0, part.n, 2):
        boost = proposals.boosts + k // 2
        draw_two_ratios(&rng, part.family, part.family, boost.p, boost.a, boost.b, V + k)
    for k in range(0, part.n, 2):
        boost = proposals.boosts + k // 2
        place = splatf(2.0) * uniformf(&rng) - splatf(1.0)  # in g's range, or negative for the prior
        jump = vexpf(boost.low + boost.width * place)
        V[k] = part.h[k] * if_positive(first_half(place), first_half(jump), V[k])
        V[k + 1] = part.h[k + 1] * if_positive(second_half(place), second_half(jump), V[k + 1])
    for k in range(0, part.n, 2):
        log_ratio = log_proposal_over_target(block, number, part.V, k) - log_proposal_over_target(block, number, V, k)
        widen(log_ratio - vlogf(uniformf(&rng)), proposals.margin + k)
    block.rng = rng


cdef inline void update_singly(
    const Disturbance* disturbance, const HotProposals* proposals, double unit_variance, Moments moments, int m
) noexcept nogil:
    """Its variance is `unit_variance` times its V. The moments follow an accepted proposal."""
    cdef Py_ssize_t k = disturbance.index
    cdef vd* V = disturbance.part.V + k
    cdef vd change = proposals.V[k] - V[0]
    cdef vd dm = disturbance.part.mu * change
    cdef vd dv = unit_variance * change
    cdef vd growth = disturbance.variance_ratio + (disturbance.variance + dv) * disturbance.information  # 1 + n dv
    cdef vd L = dv / growth
    cdef vd r = disturbance.gradient - disturbance.information * dm
    cdef vd twice_change = dm * (disturbance.gradient + r) + L * r * r - vlog(growth)  # of log p(y | V)
    cdef vd least_ratio = LEAST_VARIANCE_RATIO * vmax(growth, splat(1.0))
    cdef vd accepted = if_less(least_ratio, disturbance.variance_ratio, twice_change, splat(-INFINITY))
    accepted += 2.0 * proposals.margin[k]

    V[0] = if_positive(accepted, proposals.V[k], V[0])
    cdef vd shift = where_positive(accepted, dm + L * r)
    cdef int i
    for i in range(m):
        moments.x[i] += disturbance.influence[i] * shift
    subtract_outer(moments.P, disturbance.influence, where_positive(accepted, -L), m)


cdef inline void hot_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    cdef Block* block = <Block*>arguments
    cdef int m = state_size(shape)
    cdef int c, j
    if shape.processes == 0:  # only a process is tempered, so this need not be compiled
        return

    # Local copies, which no store can alias:
    cdef Process processes[MOST_PROCESSES]
    cdef HotProposals for_cells[MOST_PROCESSES]
    cdef HotProposals for_rows[MOST_NOISES]
    cdef double row_variance[MOST_NOISES]
    for c in range(shape.processes):
        processes[c] = block.process[c]
        for_cells[c] = block.ladder.proposals[c]
    for j in range(shape.noises):
        for_rows[j] = block.ladder.proposals[shape.processes + j]
        row_variance[j] = block.noise[j].rows.sigma ** 2 / block.power

    fill_effects_covariance(block, shape.q)
    cdef Moments moments = start_moments(block, work, shape)
    cdef Innovation innovation
    cdef Disturbance disturbance
    cdef bint has_V
    cdef Py_ssize_t k
    disturbance.influence = moments.spare
    for k in range(block.n):
        for c in range(shape.processes):
            cross_cell(moments, &innovation, processes + c, k, slot_of(shape, c))
            if processes[c].part.family != NORMAL and k >= processes[c].part.first:
                describe_cell(&disturbance, processes + c, k, &innovation, moments, slot_of(shape, c))
                update_singly(&disturbance, for_cells + c, processes[c].part.sigma ** 2, moments, m)
        for j in range(shape.noises):
            has_V = block.noise[j].rows.family != NORMAL
            if not (has_V or is_censored(block, k)):
                continue
            describe_row(&disturbance, block, block.noise + j, k, moments, shape)
            if is_censored(block, k):
                impute_given_other_rows(&disturbance, block, moments, m)
            if has_V:
                update_singly(&disturbance, for_rows + j, row_variance[j], moments, m)


cdef void hot_step(Block* block) noexcept nogil:
    """After `factorise` and `draw_effects_V`."""
    cdef int i
    for i in range(block.step_part_count):
        if block.parts[i].family != NORMAL:
            draw_proposals(block, i)
    for_common_shape(hot_pass, block, block.shape, block.work)
