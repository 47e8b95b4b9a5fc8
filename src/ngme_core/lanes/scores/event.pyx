"""What the event adds to the score given V.

Without it, x = (U, W) has the mean m and the covariance C, and the score is the mean of the complete-data score, a
quadratic Q(x). The event tilts that Normal by S(x). With g the gradient of log S, Stein's identity then gives x the
mean m + E[C g], and the second moment C + E[C g (x - m)'] about m. So the mean of Q gains that of

    Q'((m + x) / 2) C g.

perturbation.pyx finds C g. A disturbance whose gradient u so changes by du, and whose value at (m + x) / 2 lies e above
its prior mean, gains du in the score of that mean, and du e in that of its log variance. The parameters that enter S
itself add its derivatives.
"""

from ngme_core.lanes.block.structs cimport (
    Block, Cause, Effects, EffectsPerturbation, Hazard, Noise, Path, Perturbation, Process, in_rows_of, loadings_at,
)
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.part cimport Part, prior_mean, prior_variance
from ngme_core.lanes.families.transport cimport fill_transport
from ngme_core.lanes.inputs.baseline cimport MOST_KNOTS, spread_over_strata
from ngme_core.lanes.inputs.event cimport EventArrays
from ngme_core.lanes.inputs.layout cimport NO_LINK, CauseLayout, Layout, PartScores, scores_at
from ngme_core.lanes.scores.effects cimport effects_gradient
from ngme_core.lanes.scores.perturbation cimport fill_perturbations, midway_deviation, midway_gradient
from ngme_core.lanes.scores.score cimport add_loading_scores, multiply_transposed, score_factorised
from ngme_core.lanes.scores.widths cimport add_width_scores
from ngme_core.lanes.statespace.algebra cimport Move, add_innovation, advance, dot, level_loading
from ngme_core.lanes.statespace.shapes cimport GENERAL, Slot, slot_of
from ngme_core.lanes.vectors.simd cimport LANES, clear, copy, lanes, splat, vd, vsqrt, where_positive


cdef struct Tangent:
    # A process's state along a path of given innovations, and its derivative in the log of a rate.
    vd s[2]
    vd ds[2]


cdef struct Innovations:
    # Of one cell, in each of the three paths that count in the event's part of the score.
    vd change  # C g
    vd midway
    vd path  # the chain's


cdef void score_part_change(
    const Block* block,
    const Part* part,
    Perturbation change,
    double floor,
    bint is_noise,
    const vd* mass_slope,
    PartScores* scores,
) noexcept nogil:
    """The chain rule of score.pyx and control_variates.pyx. Only a part with rates needs `mass_slope`."""
    cdef vd by_log_variances = splat(0.0)
    cdef vd by_mu = splat(0.0)
    cdef vd by_nu = splat(0.0)
    cdef vd by_kappa = splat(0.0)
    cdef vd by_log_variance, by_log_V, mu_term, nu_term
    cdef Py_ssize_t k
    for k in range(block.n):
        by_log_variance = change.by_log_variance[k]
        if is_noise:
            by_log_variance = in_rows_of(part, k, by_log_variance, block.shape)
        by_log_variances += by_log_variance
        by_log_V = by_log_variance
        if floor:
            by_log_V = by_log_V * part.V[k] / (part.V[k] + floor)
        by_log_V += part.mu * part.V[k] * change.gradient[k]
        mu_term = (part.V[k] - part.h[k]) * change.gradient[k]
        nu_term = part.drift[k] * by_log_V
        if part.has_controls:
            mu_term += part.control_drift[k].mu * by_log_V
            nu_term += part.control_drift[k].log_nu * by_log_V
        by_mu += mu_term
        by_nu += nu_term
        if part.rate_count:
            by_kappa += mass_slope[k] * (by_log_variance + nu_term + part.mu * mu_term)
    scores.log_sigma = 2.0 * by_log_variances
    scores.mu = by_mu
    scores.log_nu = by_nu
    if part.rate_count:
        scores.log_rates[0] = by_kappa


cdef inline Innovations innovations_of(const Block* block, int c, Py_ssize_t k) noexcept nogil:
    cdef const Part* part = &block.process[c].part
    return Innovations(
        change=prior_variance(part, k) * block.hazard.of_process[c].gradient[k],
        midway=prior_mean(part, k) + midway_deviation(block, c, k),
        path=block.hazard.path.shifted[c][k] - part.mu * part.h[k],
    )


cdef inline void advance_state(vd* s, const Move* move, vd innovation) noexcept nogil:
    """s <- T s + b e, for the two entries of one process."""
    cdef Slot alone = Slot(level=0, form=GENERAL, order=2, m=2)
    advance(s, move, alone)
    add_innovation(s, &move.b0, innovation, alone)


cdef inline void advance_tangent(
    Tangent* tangent, const Move* move, const Move* move_slope, vd innovation
) noexcept nogil:
    """ds <- T ds + dT s + db e, and then s <- T s + b e."""
    cdef Slot alone = Slot(level=0, form=GENERAL, order=2, m=2)
    cdef vd moved[2]
    copy(moved, tangent.s, 2)
    advance(moved, move_slope, alone)
    advance(tangent.ds, move, alone)
    tangent.ds[0] = tangent.ds[0] + moved[0] + move_slope.b0 * innovation
    tangent.ds[1] = tangent.ds[1] + moved[1] + move_slope.b1 * innovation
    advance_state(tangent.s, move, innovation)


cdef inline vd change_of_log_S(const Hazard* hazard, Py_ssize_t k, const vd* ds, Slot slot) noexcept nogil:
    """At step k, for a change ds of one process's state."""
    cdef vd total = splat(0.0)
    cdef vd change_of_eta
    cdef int number
    for number in range(hazard.causes):
        change_of_eta = dot(hazard.cause[number].loadings + slot.level, ds, slot.order)
        total += hazard.path.gradient[number][k] * change_of_eta
    return total


cdef vd score_rate_change(const Block* block, int c, int rate) noexcept nogil:
    """Through T and b, with the innovations held.

    Three paths count: the change C g, against the rows' gradient midway; the path midway, against that gradient's
    change; and the chain's path, against the gradient of log S.
    """
    cdef const Hazard* hazard = &block.hazard
    cdef const Process* process = block.process + c
    cdef Slot slot = slot_of(block.shape, c)
    cdef Tangent change, midway, path
    clear(change.s, 2)
    clear(change.ds, 2)
    midway = change
    path = change

    cdef vd total = splat(0.0)
    cdef vd through_row
    cdef Innovations innovations
    cdef const Move* move
    cdef const Move* move_slope
    cdef Py_ssize_t k
    for k in range(block.n):
        move = process.move + k
        move_slope = process.move_slopes[rate] + k
        innovations = innovations_of(block, c, k)
        advance_tangent(&change, move, move_slope, innovations.change)
        advance_tangent(&midway, move, move_slope, innovations.midway)
        advance_tangent(&path, move, move_slope, innovations.path)
        through_row = midway_gradient(block, k) * change.ds[0] + hazard.of_rows.gradient[k] * midway.ds[0]
        total += level_loading(loadings_at(block, k, block.shape), c, block.shape) * through_row
        total += change_of_log_S(hazard, k, path.ds, slot)
    return total


cdef void score_loadings_change(const Block* block, int c, vd* score) noexcept nogil:
    """For a shared process. The same three paths count as for a rate, with their states in place of the derivatives."""
    cdef const Hazard* hazard = &block.hazard
    cdef const EventArrays* event = &block.cohort.event
    cdef const Process* process = block.process + c
    cdef vd* by_loadings = score + block.layout.loadings[c]
    cdef int order = slot_of(block.shape, c).order
    cdef vd change[2]
    cdef vd midway[2]
    cdef vd path[2]
    clear(change, 2)
    clear(midway, 2)
    clear(path, 2)

    cdef Innovations innovations
    cdef vd through_row
    cdef Py_ssize_t k
    cdef int link
    for k in range(block.n):
        innovations = innovations_of(block, c, k)
        advance_state(change, process.move + k, innovations.change)
        advance_state(midway, process.move + k, innovations.midway)
        advance_state(path, process.move + k, innovations.path)
        through_row = midway_gradient(block, k) * change[0] + hazard.of_rows.gradient[k] * midway[0]
        process.by_loading[k] = block.g[k] * through_row
        for link in range(event.links):
            if event.derivative[link] < order:
                by_loadings[event.noise[link]] += by_signal_at(hazard, link, k) * path[event.derivative[link]]
    add_loading_scores(block, c, score)


cdef void score_parts_change(const Block* block, vd* score) noexcept nogil:
    cdef const Hazard* hazard = &block.hazard
    cdef const Process* process
    cdef const Noise* noise
    cdef PartScores* scores
    cdef int i, rate
    for i in range(block.shape.processes):
        process = block.process + i
        scores = scores_at(score, process.part.at)
        score_part_change(block, &process.part, hazard.of_process[i], 0.0, False, process.mass_slope, scores)
        for rate in range(process.part.rate_count):
            scores.log_rates[rate] += score_rate_change(block, i, rate)
        if process.by_loading != NULL:
            score_loadings_change(block, i, score)
    for i in range(block.shape.noises):
        noise = block.noise + i
        score_part_change(block, &noise.rows, hazard.of_rows, noise.floor, True, NULL, scores_at(score, noise.rows.at))


cdef void score_root_change(const Block* block, vd* by_root) noexcept nogil:
    """Q's part for the root is sqrt(V) times the rows' gradient in U, times N'."""
    cdef EffectsPerturbation change = block.hazard.of_effects
    cdef const vd* path_N = block.hazard.path.N
    cdef int q = block.shape.q
    cdef vd scale = vsqrt(block.effects.V)
    cdef vd midway_N, through_rows
    cdef int i, j
    for i in range(q):
        for j in range(q):
            midway_N = 0.5 * (block.effects.mean_N[j] + path_N[j])
            through_rows = change.midway[i] * change.mean_N[j] + change.midway_change[i] * midway_N
            by_root[i * q + j] = scale * (through_rows + change.direct[i] * path_N[j])


cdef void score_through_effects_V(const Block* block, const vd* by_U, vd* score) noexcept nogil:
    """Fill the scores of the effects' mu and log nu given their V, from the score of their root and that of U."""
    cdef const Effects* effects = &block.effects
    cdef const Layout* at = &block.layout
    cdef int q = block.shape.q
    cdef vd by_log_V = splat(0.0)
    cdef int i
    for i in range(q * q):
        by_log_V += 0.5 * effects.root[i] * score[at.root + i]
    for i in range(q):
        score[at.skew + i] = (effects.V - 1.0) * by_U[i]
        by_log_V += effects.V * effects.skew[i] * by_U[i]
    score[at.effects_nu] = block.hazard.effects_V.drift[0] * by_log_V


cdef void score_sampled_effects_V(Block* block, vd* plain_score, vd* event_score) noexcept nogil:
    """In a joint model the effects' V is sampled, so both parts of the score get its chain rule here."""
    cdef Part* sampled = &block.hazard.effects_V
    cdef EffectsPerturbation change = block.hazard.of_effects
    cdef int q = block.shape.q
    cdef vd* by_U = block.work
    cdef int i
    sampled.nu = block.effects.nu
    sampled.V[0] = block.effects.V
    fill_transport(sampled)

    for i in range(q):
        by_U[i] = change.direct[i] + change.midway_change[i]
    score_through_effects_V(block, by_U, event_score)

    for i in range(q):
        by_U[i] = effects_gradient(&block.effects, i, q)
    score_through_effects_V(block, by_U, plain_score)
    plain_score[block.layout.effects_nu] += sampled.residual_score[0]


cdef void score_scales_change(const Block* block, vd* by_gamma) noexcept nogil:
    cdef Perturbation change = block.hazard.of_rows
    cdef vd mean, by_log_scale
    cdef Py_ssize_t k
    cdef int i, j
    for k in range(block.n):
        mean = splat(0.0)
        for j in range(block.shape.noises):
            mean += prior_mean(&block.noise[j].rows, k)
        by_log_scale = 2.0 * change.by_log_variance[k] + mean * change.gradient[k]
        for i in range(block.cohort.s):
            by_gamma[i] += block.S[i * block.n + k] * by_log_scale


cdef void score_link(const Block* block, int link, vd* score) noexcept nogil:
    """Fill the scores of each cause's alpha for this link, and add to that of beta, which moves the signal."""
    cdef const Hazard* hazard = &block.hazard
    cdef Py_ssize_t k
    cdef int number, place, i
    for number in range(hazard.causes):
        place = block.layout.cause[number].alpha[link]
        if place != NO_LINK:
            score[place] = dot(hazard.path.gradient[number], hazard.path.signal[link], block.n)

    for k in range(block.n):
        hazard.by_signal[k] = by_signal_at(hazard, link, k)
    multiply_transposed(hazard.link[link].X, hazard.by_signal, block.n, block.cohort.p, hazard.by_beta)
    for i in range(block.cohort.p):
        score[i] += hazard.by_beta[i]


cdef void score_baseline(const Block* block, int number, vd* score) noexcept nogil:
    cdef const Cause* cause = block.hazard.cause + number
    cdef const vd* by_eta = block.hazard.path.gradient[number]
    cdef int size = cause.baseline.size
    cdef vd by_b[MOST_KNOTS]
    cdef vd* by_log_mass = block.hazard.by_signal
    cdef Py_ssize_t k
    cdef int i
    for k in range(block.n):
        by_log_mass[k] = by_eta[k] - cause.events[k]
    multiply_transposed(cause.mass_slopes, by_log_mass, block.n, size, by_b)
    for i in range(size):
        by_b[i] += cause.baseline_slopes[i]
    spread_over_strata(&cause.baseline, by_b, score + block.layout.cause[number].baseline)


cdef void score_cause(const Block* block, int number, vd* score) noexcept nogil:
    """Fill the scores of a cause's intercepts, coefficients and baseline, which are zero on entry."""
    cdef const Cause* cause = block.hazard.cause + number
    cdef const Path* path = &block.hazard.path
    cdef const CauseLayout* at = block.layout.cause + number
    cdef int covariates = block.cohort.event.cause[number].covariates
    cdef vd struck = where_positive(cause.event_time, splat(1.0))
    cdef vd martingale_residual = struck - path.cumulative_hazard[number]
    cdef int lane
    for lane in range(LANES):
        lanes(score + at.intercepts + cause.baseline.stratum[lane])[lane] = lanes(&martingale_residual)[lane]
    multiply_transposed(cause.W, path.gradient[number], block.n, covariates, score + at.coefficients)
    score_baseline(block, number, score)


cdef void score_joint(Block* block, vd* score) noexcept nogil:
    """Fill `score` at the chain's path, whose factor is up to date. The event's part is left in `hazard.score`."""
    cdef const Layout* at = &block.layout
    cdef Hazard* hazard = &block.hazard
    cdef vd* event_score = hazard.score
    cdef int i
    clear(score + at.event, at.root - at.event)
    score_factorised(block, score)
    fill_perturbations(block)

    clear(event_score, at.size)
    score_parts_change(block, event_score)
    score_root_change(block, event_score + at.root)
    if block.effects.family != NORMAL:
        score_sampled_effects_V(block, score, event_score)
    multiply_transposed(block.X, hazard.of_rows.gradient, block.n, block.cohort.p, event_score)
    add_width_scores(block, hazard.of_rows.gradient, 0.0, event_score)
    if block.cohort.s:
        score_scales_change(block, event_score + at.gamma)
    for i in range(hazard.links):
        score_link(block, i, event_score)
    for i in range(hazard.causes):
        score_cause(block, i, event_score)
    for i in range(at.size):
        score[i] += event_score[i]
