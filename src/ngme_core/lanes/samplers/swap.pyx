"""Swaps of V between two neighbouring replicas, one stretch of steps at a time. See tempering.pyx.

Whole states would seldom be swapped on a long series, as its swings would all have to suit both powers at once.
For the colder replica a and the hotter b, whose V in the stretch are A and B, the log of Metropolis's ratio is

    l_a(B) + l_b(A) - l_a(A) - l_b(B) + (beta_a - beta_b) (H(A) - H(B)),

where l_a is a's log p_beta(y | V), with its own V outside the stretch. The part of l that depends on the stretch has
two terms. A Kalman filter through the stretch gives the density of its rows, and the state N(x, P) at its end. The
later rows have the likelihood exp(-s' Omega s / 2 + omega's) in that state, from the backward pass, and the second term
is the log of its mean. So all stretches together cost three passes of each replica.
"""

from ngme_core.lanes.block.structs cimport (
    STRETCH, Block, Process, Replica, SwapWork, gaussian_size, loadings_at, use_replica,
)
from ngme_core.lanes.conditional.factor cimport eliminate_stretch, factorise
from ngme_core.lanes.conditional.likelihood cimport log_likelihood
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.inputs.cohort cimport is_closed
from ngme_core.lanes.samplers.hot cimport add_energy
from ngme_core.lanes.samplers.latent cimport swap_steps
from ngme_core.lanes.statespace.algebra cimport (
    WIDEST_JUMP, Loadings, LogProduct, add_innovation, add_innovation_variance, advance, advance_matrix, dot,
    empty_product, multiply, multiply_in, multiply_loadings, observe, read_direction, subtract_outer,
)
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES, Shape, Slot, for_common_shape, slot_of, state_size
from ngme_core.lanes.vectors.simd cimport (
    clear, copy, first_lane, if_less, if_positive, or_one, pieces_of, rcp, round_up_to_even, splat, uniform, vd, vlog,
    vmax, where_positive,
)

cdef double LEAST_PIVOT = 1e-13  # of a variance in P, below which what the earlier entries leave of it is rounding


cdef struct Filtering:
    # A Kalman filter through a stretch, at the power of `replica` and with the V of `donor`.
    Block* block
    const Replica* replica
    const Replica* donor
    vd* moments  # P (m × m) and then x (m), which are updated
    Py_ssize_t start
    Py_ssize_t stop
    vd log_density  # the result: that of the stretch's rows, up to a constant


cdef void start_filter(const Block* block, vd effects_V, vd* moments) noexcept nogil:
    """The processes are at zero, and U has its prior."""
    cdef int r = block.shape.r
    cdef int q = block.shape.q
    cdef int m = r + q
    cdef const vd* root = block.effects.root
    cdef vd* P = moments
    cdef vd* x = P + m * m
    cdef int i, j
    clear(moments, gaussian_size(block.shape))
    for i in range(q):
        x[r + i] = block.effects.centre[i] + block.effects.skew[i] * (effects_V - 1.0)
        for j in range(i, q):
            P[(r + i) * m + r + j] = dot(root + i * q, root + j * q, q) * effects_V


cdef inline void predict_cell(const Process* process, Py_ssize_t k, vd V, vd* x, vd* P, Slot slot) noexcept nogil:
    """x <- T x + b mu (V - h) and P <- T P T' + sigma² V b b'."""
    cdef vd b[2]
    advance(x, process.move + k, slot)
    advance_matrix(P, process.move + k, slot)
    read_direction(b, process.move + k, slot.form)
    add_innovation(x, b, process.part.mu * (V - process.part.h[k]), slot)
    add_innovation_variance(P, b, process.part.sigma ** 2 * V, slot)


cdef inline void filter_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    cdef Filtering filtering = (<Filtering*>arguments)[0]
    cdef Block* block = filtering.block
    cdef int m = state_size(shape)
    cdef int i, c, j
    if shape.processes == 0:  # only a process is tempered, so this need not be compiled
        return

    cdef const vd* noise_V[MOST_NOISES]
    cdef double unit_variance[MOST_NOISES]
    cdef const Replica* owner
    for j in range(shape.noises):
        owner = filtering.replica if block.noise[j].rows.family == NORMAL else filtering.donor  # one V is not swapped
        noise_V[j] = owner.V[shape.processes + j]
        unit_variance[j] = block.noise[j].rows.sigma ** 2 / filtering.replica.power

    cdef vd* P = work
    cdef vd* x = P + m * m
    cdef vd* Pz = x + m
    cdef LogProduct precisions = empty_product()
    cdef vd squares = splat(0.0)
    cdef vd widest = block.ladder.swap.widest
    cdef vd h, error, state_variance, row_variance, precision
    cdef Loadings z
    cdef Py_ssize_t k
    copy(work, filtering.moments, gaussian_size(shape))
    for k in range(filtering.start, filtering.stop):
        for c in range(shape.processes):
            predict_cell(block.process + c, k, filtering.donor.V[c][k], x, P, slot_of(shape, c))
        error = filtering.donor.centred[k]
        row_variance = 1.0 - block.observed[k]  # a step with no row must change nothing
        for j in range(shape.noises):
            h = block.noise[j].rows.h[k]
            error -= block.noise[j].rows.mu * (noise_V[j][k] - h)
            row_variance += unit_variance[j] * (noise_V[j][k] + block.noise[j].floor * h)
        z = loadings_at(block, k, shape)
        multiply_loadings(Pz, P, z, shape)
        error -= observe(x, z, shape)
        state_variance = observe(Pz, z, shape)
        widest = vmax(widest, state_variance / row_variance)
        precision = rcp(state_variance + row_variance)
        squares += error * error * precision
        multiply_in(&precisions, precision)
        for i in range(m):
            x[i] += error * precision * Pz[i]
        subtract_outer(P, Pz, precision, m)
    copy(filtering.moments, work, gaussian_size(shape))
    block.ladder.swap.widest = widest
    (<Filtering*>arguments).log_density = 0.5 * (precisions.total + vlog(precisions.product) - squares)


cdef vd filter_stretch(
    Block* block, const Replica* replica, const Replica* donor, vd* moments, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Filtering filtering = Filtering(block, replica, donor, moments, start, stop, log_density=splat(0.0))
    for_common_shape(filter_pass, &filtering, block.shape, block.work)
    return filtering.log_density


cdef vd log_mean_of_later(const vd* moments, const vd* later, vd* scratch, int m) noexcept nogil:
    """log E exp(-s' Omega s / 2 + omega's) for s ~ N(x, P).

    P is a sum of terms v b b', by its LDL' factor, and each is eliminated as a cell is in the backward pass.
    """
    cdef const vd* x = moments + m * m
    cdef const vd* omega = later + m * m
    cdef vd* P = scratch
    cdef vd* Omega = P + m * m
    cdef vd* gradient = Omega + m * m
    cdef vd* b = gradient + m
    cdef vd* a = b + m
    cdef vd total = splat(0.0)
    cdef vd pivot, v, inverse, shrink, t
    cdef int i, j
    copy(P, moments, m * m)
    copy(Omega, later, m * m)
    multiply(a, Omega, x, m)
    for i in range(m):
        gradient[i] = omega[i] - a[i]
        total += x[i] * (gradient[i] + omega[i])

    for i in range(m):
        pivot = P[i * m + i]
        v = if_less(LEAST_PIVOT * moments[i * m + i], pivot, pivot, splat(0.0))
        inverse = where_positive(v, rcp(or_one(v)))
        clear(b, i)
        for j in range(i, m):
            b[j] = P[i * m + j] * inverse
        subtract_outer(P, b, v, m)

        multiply(a, Omega, b, m)
        shrink = rcp(1.0 + v * dot(a, b, m))
        t = dot(gradient, b, m)
        total = total + v * shrink * t * t + vlog(shrink)
        subtract_outer(Omega, a, v * shrink, m)
        for j in range(m):
            gradient[j] -= a[j] * (v * shrink * t)
    return 0.5 * total


cdef vd energy_term(const Block* block, const Replica* pair, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """(beta_a - beta_b) (H(A) - H(B))."""
    cdef const SwapWork* swap = &block.ladder.swap
    cdef vd total = splat(0.0)
    cdef Py_ssize_t k
    for k in range(start, stop):
        total += swap.energy[0][k] - swap.energy[1][k]
    return (pair[0].power - pair[1].power) * total


cdef void swap_stretch(
    Block* block, Replica* pair, Py_ssize_t stretch, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef SwapWork* swap = &block.ladder.swap
    cdef int size = gaussian_size(block.shape)
    cdef int m = state_size(block.shape)
    cdef vd margin = energy_term(block, pair, start, stop) - vlog(uniform(&block.rng))
    cdef const vd* later
    cdef int i, j
    for i in range(2):
        copy(swap.tried[i], swap.kept[i], size)
        margin += filter_stretch(block, pair + i, pair + 1 - i, swap.tried[i], start, stop)
        margin -= filter_stretch(block, pair + i, pair + i, swap.kept[i], start, stop)
        if stop < block.n:
            later = swap.later[i] + stretch * size
            margin += log_mean_of_later(swap.tried[i], later, swap.scratch, m)
            margin -= log_mean_of_later(swap.kept[i], later, swap.scratch, m)

    cdef vd accepted = if_less(swap.widest, splat(WIDEST_JUMP), margin, splat(0.0))
    for i in range(2):
        for j in range(size):
            swap.kept[i][j] = if_positive(accepted, swap.tried[i][j], swap.kept[i][j])
    swap_steps(block, pair, accepted, start, stop)


cdef void fill_later(Block* block, vd* all_later, Py_ssize_t count, Py_ssize_t offset) noexcept nogil:
    """What the later rows say at the end of each of `count` stretches, for the replica in use."""
    cdef int size = gaussian_size(block.shape)
    cdef vd* later
    cdef Py_ssize_t stretch, start
    clear(all_later + (count - 1) * size, size)
    for stretch in range(count - 1, 0, -1):
        later = all_later + (stretch - 1) * size
        start = stretch * STRETCH - offset
        copy(later, later + size, size)
        eliminate_stretch(block, later, start, min(start + STRETCH, block.n))


cdef void swap_stretches(Block* block, int colder) noexcept nogil:
    """The stretches start at a random step, so that none always cuts through a swing."""
    cdef SwapWork* swap = &block.ladder.swap
    cdef Replica* pair = block.ladder.replica + colder
    cdef Py_ssize_t offset = 0
    if block.n > STRETCH:
        offset = <Py_ssize_t>(STRETCH * first_lane(uniform(&block.rng)))
    cdef Py_ssize_t count = pieces_of(block.n + offset, STRETCH)
    cdef Py_ssize_t stretch, start
    cdef int i
    for i in range(2):
        use_replica(block, colder + i)
        fill_later(block, swap.later[i], count, offset)
        start_filter(block, pair[i].effects_V, swap.kept[i])
    swap.widest = splat(0.0)
    for stretch in range(count):
        start = stretch * STRETCH - offset
        swap_stretch(block, pair, stretch, max(start, 0), min(start + STRETCH, block.n))


cdef vd both_likelihoods(Block* block, int colder) noexcept nogil:
    """l_a + l_b, with the effects' V summed out."""
    cdef vd total = splat(0.0)
    cdef int i
    for i in range(2):
        use_replica(block, colder + i)
        factorise(block)
        total += log_likelihood(block)
    return total


cdef void swap_whole(Block* block, int colder) noexcept nogil:
    """For a closed process, which starts from a flat prior that no filter can hold."""
    cdef Replica* pair = block.ladder.replica + colder
    cdef vd margin = energy_term(block, pair, 0, block.n) - vlog(uniform(&block.rng))
    margin -= both_likelihoods(block, colder)
    swap_steps(block, pair, splat(1.0), 0, block.n)
    margin += both_likelihoods(block, colder)
    cdef vd rejected = if_positive(margin, splat(0.0), splat(1.0))
    swap_steps(block, pair, rejected, 0, block.n)


cdef void propose_swaps(Block* block, int colder) noexcept nogil:
    """Between this replica and the next."""
    cdef SwapWork* swap = &block.ladder.swap
    cdef int i, number
    for i in range(2):
        clear(swap.energy[i], round_up_to_even(block.n))
        for number in range(block.step_part_count):
            if block.parts[number].family != NORMAL:
                add_energy(block, number, block.ladder.replica[colder + i].V[number], swap.energy[i])
    if is_closed(block.cohort):
        swap_whole(block, colder)
    else:
        swap_stretches(block, colder)
