# Sums over a V of which a subject has one: the trapezoidal rule in x = log V, on nodes that adapt to each lane.
#
# For a smooth integrand that rule's error falls exponentially with the step: a peak whose log has the second
# difference d between nodes is missed by about exp(-2 pi² / d) of its weight.
#
# Needs: Law (priors.pxi), shape_score (definitions.pxi).

cdef enum:
    FEWEST_NODES = 5
    MOST_NODES = 256
    MOST_PLACINGS = 12  # each doubles the reach or refines the step eightfold, so this is ample

cdef double LOWEST_X = -30.0  # below it a V is as good as zero
cdef double HIGHEST_X = 60.0
cdef double WIDEST_STEP = 1.0  # the factors (1 + V c)^(-1/2) then leave an error of exp(-2 pi²)
cdef double EXACT_DEPTH = 20.0  # minus the log of the error, where the sum is the whole likelihood,
cdef double SAMPLED_DEPTH = 11.0  # and where other V are sampled

# log p(y | V) up to a constant, at the node of this number.
ctypedef vd (*NodeValue)(Block* B, vd V, int node) noexcept nogil


cdef struct Span:
    vd low
    vd high
    vd step


cdef struct Grid:
    Law law
    double depth
    bint held  # keep the nodes, so that a finite difference sees one rule
    int count  # 0 until the block's first sum
    vd first  # x of the first node
    vd step
    Span wanted  # what the last sum showed to be enough
    vd* V
    vd* inverse  # 1 / V
    vd* weight  # posterior probabilities, once `normalise` has run; before that, log p(x) + log p(y | V)
    vd top  # the largest of those logs
    vd log_total  # log p(y), up to NodeValue's constant


cdef void carve_grid(Grid* grid, Arena* arena, bint used, double depth) noexcept nogil:
    grid.depth, grid.held, grid.count = depth, False, 0
    grid.V, grid.inverse = carve(arena, MOST_NODES * used), carve(arena, MOST_NODES * used)
    grid.weight = carve(arena, MOST_NODES * used)


cdef double prior_edge(const Law* law, double mode, double step, double depth) noexcept nogil:
    """The first x, in steps from the mode, at which the prior has fallen by `depth`."""
    cdef double x = log(mode), V = mode, factor = exp(step), fall = 0.0
    cdef double top = law.p * x - 0.5 * (law.a * V + law.b / V)
    while fall < depth and LOWEST_X < x < HIGHEST_X:
        x, V = x + step, V * factor
        fall = top - law.p * x + 0.5 * (law.a * V + law.b / V)
    return x


cdef void span_prior(Grid* grid, vd reach) noexcept nogil:
    """Start from the prior's range, and as far up as x = `reach`, where the data may put a second mode."""
    cdef const Law* law = &grid.law
    cdef double mode = peak(law.p, law.a, law.b)
    cdef double step = min(0.6, 0.8 / sqrt(0.5 * (law.a * mode + law.b / mode)))
    grid.wanted.low = splat(prior_edge(law, mode, -step, grid.depth + 2.0))
    grid.wanted.high = vmax(vmin(reach, splat(HIGHEST_X)), splat(prior_edge(law, mode, step, grid.depth + 2.0)))
    grid.wanted.step = splat(step)


cdef void lay_nodes(Grid* grid, vd shift) noexcept nogil:
    """Cover the wanted span, starting `shift` of a step before it. All lanes get the nodes that one needs."""
    cdef vd length = vmax(grid.wanted.high - grid.wanted.low, splat(1e-6)), up, down
    cdef double needed = lane_max(length / grid.wanted.step) + 3.0
    cdef int g
    grid.count = <int>min(needed, MOST_NODES) if needed > FEWEST_NODES else FEWEST_NODES
    grid.step = length * (1.0 / (grid.count - 2))
    grid.first = grid.wanted.low - shift * grid.step
    grid.V[0], up = vexp(grid.first), vexp(grid.step)
    grid.inverse[0], down = rcp(grid.V[0]), rcp(up)
    for g in range(1, grid.count):
        grid.V[g], grid.inverse[g] = grid.V[g - 1] * up, grid.inverse[g - 1] * down


cdef inline void weigh_nodes(Block* B, Grid* grid, NodeValue value) noexcept nogil:
    cdef const Law* law = &grid.law
    cdef vd prior
    cdef int g
    grid.top = splat(-INFINITY)
    for g in range(grid.count):
        prior = law.p * (grid.first + <double>g * grid.step) - 0.5 * (law.a * grid.V[g] + law.b * grid.inverse[g])
        grid.weight[g] = law.constant + prior + value(B, grid.V[g], g)
        grid.top = vmax(grid.weight[g], grid.top)


cdef bint revise_span(Grid* grid, double stretch) noexcept nogil:
    """Set the span that is wanted next, and return whether these nodes miss mass at an end or are too coarse."""
    cdef int g, end = grid.count - 1
    cdef const vd* logs = grid.weight
    cdef vd zero = splat(0.0), least = grid.top - grid.depth, low = splat(end), high = zero, roughness = splat(1e-9)
    cdef vd last = grid.first + <double>end * grid.step, further = (stretch * end) * grid.step, cut_low, cut_high
    for g in range(grid.count):
        low = if_less(least, logs[g], vmin(splat(g), low), low)
        high = if_less(least, logs[g], splat(g), high)
    for g in range(1, end):
        roughness = vmax((2.0 * logs[g] - logs[g - 1] - logs[g + 1]) * vmax(logs[g] - least, zero), roughness)
    roughness = vsqrt(roughness * (0.5 / M_PI ** 2))  # the step, over the widest that would do
    cut_low = if_less(splat(LOWEST_X), grid.first, logs[0] - least, zero)
    cut_high = if_less(last, splat(HIGHEST_X), logs[end] - least, zero)
    low = blend(cut_low, grid.first - further, grid.first + (low - 1.5) * grid.step)
    high = blend(cut_high, last + further, grid.first + (high + 1.5) * grid.step)
    grid.wanted.low, grid.wanted.high = vmax(low, splat(LOWEST_X)), vmin(high, splat(HIGHEST_X))
    grid.wanted.step = vmin(0.85 * grid.step / vmin(roughness, splat(8.0)), splat(WIDEST_STEP))
    return any_less(zero, vmax(vmax(cut_low, cut_high), roughness - 1.0))


cdef inline vd tail_share(const Grid* grid) noexcept nogil:
    """A Gamma's density falls to the left only as exp(p x). The first node stands for that whole geometric series,
    of which this share lies beyond it.
    """
    return vexp(-grid.law.p * grid.step) if grid.law.b == 0.0 else splat(0.0)


cdef void normalise(Grid* grid) noexcept nogil:
    cdef vd total = splat(0.0)
    cdef int g
    for g in range(grid.count):
        grid.weight[g] = vexp(grid.weight[g] - grid.top)
    grid.weight[0] = grid.weight[0] / (1.0 - tail_share(grid))
    for g in range(grid.count):
        total = total + grid.weight[g]
    grid.log_total = grid.top + vlog(total * grid.step)
    total = rcp(total)
    for g in range(grid.count):
        grid.weight[g] = grid.weight[g] * total


cdef inline void sum_over(Block* B, Grid* grid, NodeValue value, Rng* rng) noexcept nogil:
    """Fill the nodes, their posterior weights and `log_total`.

    With `rng` the nodes are shifted at random, so that `draw_node` gives a V from the continuous posterior.
    """
    cdef int placing
    for placing in range(MOST_PLACINGS):
        if not grid.held:
            lay_nodes(grid, splat(0.5) if rng == NULL else uniform(rng))
        weigh_nodes(B, grid, value)
        if grid.held or not revise_span(grid, 0.25 * (1 << placing)):
            break
    normalise(grid)


cdef vd draw_node(const Grid* grid, Rng* rng) noexcept nogil:
    cdef vd left = uniform(rng), V = grid.V[0]
    cdef int g
    for g in range(grid.count):
        V = blend(left, grid.V[g], V)
        left = left - grid.weight[g]
    return V


cdef vd score_shape(const Grid* grid, int family, double nu) noexcept nogil:
    """The posterior mean of d log p(V) / d log nu."""
    cdef vd beyond = tail_share(grid), x = -grid.weight[0] * beyond / (1.0 - beyond), V = splat(0.0), inverse = V
    cdef int g
    for g in range(grid.count):
        x = x + <double>g * grid.weight[g]
        V = V + grid.weight[g] * grid.V[g]
        inverse = inverse + grid.weight[g] * grid.inverse[g]
    return shape_score(family, nu, grid.first + x * grid.step, V, inverse)
