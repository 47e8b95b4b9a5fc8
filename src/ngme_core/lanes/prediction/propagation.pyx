"""The filter's prediction step across one cell. Each particle draws the cell's V, with an importance weight, and then

    x <- T x + b mu (V - h),     P <- T P T' + sigma² V b b'.

A jump that matters can have a prior chance of 1e-7 and show only at later visits. So the proposal is a defensive
mixture, which gives some particles a jump in each cell. Where the next row is a surprise, more are guided to a jump of
the size that would explain it.
"""

from libc.math cimport fabs, log

from ngme_core.cells cimport MeshCell
from ngme_core.lanes.families.definitions cimport NORMAL, is_gamma
from ngme_core.lanes.families.priors cimport (
    ScalarPrior, chi_square_of, draw_ratios, inverse_gaussian_of, prior_log_density, prior_peak, scalar_prior,
)
from ngme_core.lanes.prediction.cloud cimport (
    Cloud, Driver, Particle, covariance_of, fill_cell_move, mean_of, new_lattice, particle_at, window_of,
)
from ngme_core.lanes.prediction.importance cimport (
    Logistic, logistic_given_square, logistic_log_density, logistic_quantile,
)
from ngme_core.lanes.prediction.lookahead cimport SURPRISE, NextRow, RowFromCell, unexplained
from ngme_core.lanes.prediction.questions cimport Normal, window_covariance
from ngme_core.lanes.statespace.algebra cimport (
    WIDEST_JUMP, Move, add_innovation, add_innovation_variance, advance, advance_matrix, dot,
)
from ngme_core.lanes.statespace.shapes cimport Shape, Slot, for_common_shape, order_of, slot_of
from ngme_core.lanes.vectors.simd cimport (
    LARGEST_SINGLE, TINY, Lattice, Rng, any_less, any_positive, first_half, first_lane, half_of, if_less, if_lessf,
    if_positive, if_positivef, log_add_exp, narrow, next_points, rcpf, softplus, splat, splatf, uniform, vd, vexp,
    vexpf, vf, vlog, vlogf, vmax, vmin, where_positive,
)

# The range of the defensive jumps.
cdef double FAINTEST_JUMP = 0.3  # it moves the path by at least so many noise scales in a follow-up,
cdef double PLAINEST_JUMP = 8.0  # and by at most so many within its own cell, beyond which a jump is guided
cdef double ABOVE_PEAK = 2.0  # it starts at least at this multiple of the prior's peak
cdef double LEAST_RANGE = 5.0  # of log V
cdef double HIGHEST_START = 1e25  # of V / h, for single precision
# A prior whose tail falls as exp(-a v / 2) has the range start and end no later than ABOVE_PEAK plus these over a.
cdef double TAIL_START = 0.3
cdef double TAIL_END = 30.0

# The share of the particles that take them: in a short cell, for each follow-up of its length, and at most.
# More helps on real swings, and costs precision on data that follow the model.
cdef double LEAST_DEFENSIVE_SHARE = 0.035
cdef double DEFENSIVE_SHARE_A_SPAN = 0.6
cdef double MOST_DEFENSIVE_SHARE = 0.25

cdef double GUIDED_SHARE = 0.5  # most surprises are outliers, and that mode must keep most of the particles
cdef double LEAST_IMPACT = 1e-30  # of an innovation on the row, for a jump to be guided
cdef double MOST_BONUS = 25.0  # for one jump


cdef struct Defensive:
    # The proposal for x = log(V / h): the prior, but for a `share` that is uniform from `low` on, over `width`.
    ScalarPrior prior
    double share
    double low
    double width
    double log_prior_share  # log(1 - share)
    double log_odds  # log(share / (width (1 - share))), less the prior's constant


cdef struct Crossing:
    Cloud* cloud
    int process
    const Move* move
    double h
    Defensive defensive  # unless the process is Gaussian
    const NextRow* row  # towards which jumps are guided, or NULL
    const RowFromCell* from_cell
    double impact  # what the innovation adds to that row


cdef Defensive defensive_proposal(const Driver* driver, double h) noexcept nogil:
    """The more Normal a cell is, the smaller the share."""
    cdef ScalarPrior prior = scalar_prior(driver.family, driver.nu, h)
    cdef int order = order_of(driver.dynamics.form)
    cdef double visible = (driver.least_noise_sigma / driver.sigma) ** 2 / h  # the V / h that is as wide as the noise
    cdef double least = max(ABOVE_PEAK * prior_peak(&prior), (FAINTEST_JUMP * order) ** 2 * visible)
    cdef double most = PLAINEST_JUMP ** 2 * visible
    if order == 2:  # the jump is in the slope
        most /= h * h
    if prior.a:
        least = min(least, ABOVE_PEAK + TAIL_START / prior.a)
        most = min(most, ABOVE_PEAK + TAIL_END / prior.a)

    cdef Defensive defensive
    defensive.prior = prior
    defensive.share = min(LEAST_DEFENSIVE_SHARE + DEFENSIVE_SHARE_A_SPAN * h, MOST_DEFENSIVE_SHARE)
    defensive.share /= 1.0 + 0.5 * prior.a
    defensive.low = log(min(least, HIGHEST_START))
    defensive.width = max(log(min(most, LARGEST_SINGLE) / least), LEAST_RANGE)
    defensive.log_prior_share = log(1.0 - defensive.share)
    defensive.log_odds = log(defensive.share / defensive.width) - defensive.log_prior_share - prior.constant
    return defensive


cdef inline vf defensive_log_excess(const Defensive* defensive, vf x, vf ratio) noexcept nogil:
    """log(proposal density / prior density) at x = log(ratio), less `log_prior_share`."""
    cdef const ScalarPrior* prior = &defensive.prior
    cdef vf inside = (x - splatf(defensive.low)) * (splatf(defensive.low + defensive.width) - x)
    cdef vf log_odds = splatf(defensive.log_odds) - splatf(prior.p) * x + splatf(0.5 * prior.a) * ratio
    log_odds += splatf(0.5 * prior.b) * rcpf(ratio)
    return if_positivef(inside, softplus(log_odds), splatf(0.0))


cdef void draw_defensively(Cloud* cloud, int family, const Defensive* defensive) noexcept nogil:
    """Fill `ratios` and their `log_excess`. Short loops in single precision keep several vectors in flight."""
    cdef Lattice components = new_lattice(cloud)
    cdef Lattice radii = new_lattice(cloud)
    cdef Lattice roots = new_lattice(cloud)
    cdef Rng rng = cloud.rng
    cdef Py_ssize_t n = cloud.n // 2
    cdef vf* ratios = cloud.ratios
    cdef vf* chi_squares = cloud.ratios
    cdef vf* places = cloud.log_excess  # in the range of the jumps; from 1 on, the particle takes the prior
    cdef vf share = splatf(defensive.share)
    cdef vf a = splatf(defensive.prior.a)
    cdef vf b = splatf(defensive.prior.b)
    cdef vf u, angle, jump
    cdef Py_ssize_t k
    for k in range(n):
        u = next_points(&components)
        places[k] = u * splatf(1.0 / defensive.share)
        angle = (u - share) * splatf(1.0 / (1.0 - defensive.share))
        chi_squares[k] = chi_square_of(angle, next_points(&radii))
    for k in range(n):
        if is_gamma(family):
            ratios[k] = draw_ratios(&rng, family, &defensive.prior)
        else:
            ratios[k] = inverse_gaussian_of(chi_squares[k], next_points(&roots), a, b)
    for k in range(n):
        jump = vexpf(splatf(defensive.low) + splatf(defensive.width) * places[k])
        ratios[k] = if_lessf(places[k], splatf(1.0), jump, ratios[k])
    for k in range(n):
        cloud.log_excess[k] = defensive_log_excess(defensive, vlogf(ratios[k]), ratios[k])
    cloud.rng = rng


cdef inline void weigh_draw(Particle* particle, vd log_excess) noexcept nogil:
    """Divide the weight by the proposal's excess over the prior."""
    particle.log_weight -= log_excess
    particle.bonus += vmin(vmax(log_excess, splat(0.0)), splat(MOST_BONUS))


cdef inline Normal innovation_given(const Driver* driver, double h, vd ratio) noexcept nogil:
    return Normal(mean=(driver.mu * h) * (ratio - 1.0), variance=(driver.sigma ** 2 * h) * ratio)


cdef inline vd cap_variance(Normal* innovation, vd size, double widest) noexcept nogil:
    """Replace a Normal that is wider than `widest`, and return the log of the new density over the old at `size`.

    The new one has that width, and the same slope at `size`. The row confines the innovation so closely to that size
    that only the height and the slope count.
    """
    cdef vd surplus = innovation.variance - widest
    if not any_positive(surplus):
        return splat(0.0)
    cdef vd slope = (size - innovation.mean) / innovation.variance
    cdef vd log_ratio = 0.5 * (vlog(innovation.variance * (1.0 / widest)) + slope * slope * surplus)
    innovation.mean = if_positive(surplus, size - widest * slope, innovation.mean)
    innovation.variance = vmin(innovation.variance, splat(widest))
    return where_positive(surplus, log_ratio)


cdef Normal take_guided_jump(const Crossing* crossing, Particle* particle, vd error, vd ratio) noexcept nogil:
    """Let some of a vector of particles trade their `ratio` for a guided one, weigh all, and give their innovation."""
    cdef Cloud* cloud = crossing.cloud
    cdef const Driver* driver = cloud.driver + crossing.process
    cdef const Defensive* defensive = &crossing.defensive
    cdef const NextRow* row = crossing.row
    cdef double h = crossing.h

    cdef vd size = error * (1.0 / crossing.impact)  # of the innovation that would explain the row
    cdef vd scaled = (size + driver.mu * h) * (1.0 / driver.sigma)
    cdef double skew_term = (driver.mu / driver.sigma) ** 2 * h
    cdef Logistic guide = logistic_given_square(&defensive.prior, skew_term, scaled * scaled * (1.0 / h))
    cdef vd share = splat(GUIDED_SHARE / (row.jump_cells + 1))
    share = if_less(splat(SURPRISE * row.variance), error * error, share, splat(TINY))
    cdef vd guided = vexp(logistic_quantile(guide, uniform(&cloud.rng)))
    ratio = if_less(uniform(&cloud.rng), share, guided, ratio)

    # Each of the two proposals, times its share, over the prior.
    cdef vd x = vlog(ratio)
    cdef vd of_jumps = first_half(defensive_log_excess(defensive, narrow(x, x), narrow(ratio, ratio)))
    cdef vd of_defensive = defensive.log_prior_share + of_jumps + vlog(1.0 - share)
    cdef vd of_guide = vlog(share) + logistic_log_density(guide, x) - prior_log_density(&defensive.prior, x, ratio)

    cdef Normal innovation = innovation_given(driver, h, ratio)
    cdef vd of_cap = cap_variance(&innovation, size, WIDEST_JUMP * row.variance / crossing.impact ** 2)
    weigh_draw(particle, log_add_exp(of_defensive, of_guide) + of_cap)
    return innovation


cdef inline vd forecast_error(
    const NextRow* row, const RowFromCell* from_cell, const vd* x, Shape shape
) noexcept nogil:
    cdef vd error = row.y - from_cell.offset - dot(row.d, x + shape.r, shape.q)
    cdef int i
    for i in range(shape.r):
        error -= from_cell.load[i] * x[i]
    return unexplained(error, row)


cdef inline void propagate_particles(const Crossing* crossing, Slot slot, Shape shape) noexcept nogil:
    # Local copies, which no store can alias:
    cdef Cloud* cloud = crossing.cloud
    cdef Driver driver = cloud.driver[crossing.process]
    cdef const Move* move = crossing.move
    cdef const NextRow* row = crossing.row
    cdef double h = crossing.h
    cdef double log_prior_share = crossing.defensive.log_prior_share

    cdef bint guiding = fabs(crossing.impact) > LEAST_IMPACT
    cdef Normal innovation = Normal(mean=splat(0.0), variance=splat(driver.sigma ** 2 * h))
    cdef vd error = splat(0.0)
    cdef Particle* particle
    cdef vd* x
    cdef vd* P
    cdef Py_ssize_t k, w
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        x = mean_of(particle, shape)
        P = covariance_of(particle, shape)
        advance(x, move, slot)
        if driver.family != NORMAL:
            if guiding:
                error = forecast_error(row, crossing.from_cell, x, shape)
            if guiding and any_less(splat(SURPRISE * row.variance), error * error):
                innovation = take_guided_jump(crossing, particle, error, half_of(cloud.ratios, k))
            else:
                weigh_draw(particle, log_prior_share + half_of(cloud.log_excess, k))
                innovation = innovation_given(&driver, h, half_of(cloud.ratios, k))
        add_innovation(x, &move.b0, innovation.mean, slot)
        advance_matrix(P, move, slot)
        add_innovation_variance(P, &move.b0, innovation.variance, slot)
        for w in range(cloud.windows):
            advance(window_covariance(window_of(particle, w, shape)), move, slot)


cdef inline void propagation_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    """With one process or two, the slot is a constant too."""
    cdef const Crossing* crossing = <const Crossing*>arguments
    if shape.processes == 0:
        return
    if shape.processes == 1 or crossing.process == 0:
        propagate_particles(crossing, slot_of(shape, 0), shape)
    else:
        propagate_particles(crossing, slot_of(shape, 1 if shape.processes == 2 else crossing.process), shape)


cdef void propagate(
    Cloud* cloud, int c, const MeshCell* cell, const NextRow* row, const RowFromCell* from_cell
) noexcept nogil:
    """Carry the cloud across a cell of process c. Unless `row` is NULL, jumps are guided towards it."""
    cdef const Driver* driver = cloud.driver + c
    cdef Slot slot = slot_of(cloud.shape, c)
    cdef Move move
    cdef Crossing crossing
    cdef int i
    crossing.h = fill_cell_move(cloud, c, cell, &move)
    if not crossing.h > 0:
        return
    crossing.cloud = cloud
    crossing.process = c
    crossing.move = &move
    crossing.row = row
    crossing.from_cell = from_cell
    crossing.impact = 0.0
    if row != NULL:
        for i in range(slot.order):
            crossing.impact += from_cell.load[slot.level + i] * first_lane((&move.b0)[i])
    if driver.family != NORMAL:
        crossing.defensive = defensive_proposal(driver, crossing.h)
        draw_defensively(cloud, driver.family, &crossing.defensive)
    for_common_shape(propagation_pass, &crossing, cloud.shape, cloud.work)
