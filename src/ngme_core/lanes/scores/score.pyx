"""The score of log p(y | V), from each disturbance's gradient u and information n.

A disturbance is an innovation or a row's noise. It has the prior mean mu (V - h) and the variance v = sigma² V, and

    d log p / d mean = u,     d log p / d v = (u² - n) / 2.

The chain rule gives the scores of sigma and mu, and through each V's drift that of nu. A row's noise scale multiplies
its mean and its standard deviation, and beta enters as a mean.
"""

from ngme_core.lanes.block.bundle cimport NO_PLACE, Bundle, Strand
from ngme_core.lanes.block.structs cimport Block, Noise, Process
from ngme_core.lanes.conditional.strands cimport hand_out_posterior
from ngme_core.lanes.families.definitions cimport is_gamma
from ngme_core.lanes.families.part cimport Part, prior_mean
from ngme_core.lanes.inputs.layout cimport Layout, PartScores, scores_at
from ngme_core.lanes.scores.control_variates cimport add_control_variates
from ngme_core.lanes.scores.disturbances cimport smooth_disturbances
from ngme_core.lanes.scores.effects cimport score_effects
from ngme_core.lanes.scores.widths cimport add_width_scores
from ngme_core.lanes.statespace.algebra cimport dot
from ngme_core.lanes.vectors.simd cimport clear, copy, splat, vd

cdef enum:
    MOST_COLUMNS_AT_ONCE = 5


cdef void score_part(const Part* part, Py_ssize_t n, int family, double floor, PartScores* scores) noexcept nogil:
    """Add to the scores of log sigma, mu and log nu."""
    cdef vd by_variance = splat(0.0)  # over sigma²
    cdef vd by_mu = splat(0.0)
    cdef vd drift_by_variance = splat(0.0)
    cdef vd drift_by_mean = splat(0.0)
    cdef vd residual = splat(0.0)
    cdef vd V, u, term
    cdef Py_ssize_t k
    for k in range(n):
        V = part.V[k]
        u = part.gradient[k]
        term = V * (u * u - part.information[k])
        by_variance += term
        by_mu += (V - part.h[k]) * u
        drift_by_variance += part.drift[k] * term
        drift_by_mean += part.drift[k] * (V * u)
    if is_gamma(family):  # only these have a residual score, or a floor
        for k in range(n):
            u = part.gradient[k]
            residual += part.residual_score[k]
            by_variance += floor * part.h[k] * (u * u - part.information[k])

    cdef double variance = part.sigma ** 2
    scores.log_sigma += variance * by_variance
    scores.mu += by_mu
    scores.log_nu = scores.log_nu + 0.5 * variance * drift_by_variance + part.mu * drift_by_mean + residual


cdef vd score_through_masses(const Process* process, Py_ssize_t n) noexcept nogil:
    """kappa's score through the h that it sizes. Each V moves with its h as it would with nu, and in proportion."""
    cdef const Part* part = &process.part
    cdef vd total = splat(0.0)
    cdef vd u, by_log_V, by_log_h
    cdef Py_ssize_t k
    for k in range(n):
        u = part.gradient[k]
        by_log_V = part.V[k] * (0.5 * part.sigma ** 2 * (u * u - part.information[k]) + part.mu * u)
        by_log_h = by_log_V * (1.0 + part.drift[k]) + part.residual_score[k] - part.mu * part.h[k] * u
        total += process.mass_slope[k] * by_log_h
    return total


cdef void score_process(Block* block, Process* process, vd* score) noexcept nogil:
    cdef Part* part = &process.part
    cdef PartScores* scores = scores_at(score, part.at)
    score_part(part, block.n, part.family, 0.0, scores)
    if part.rate_count:
        scores.log_rates[0] += score_through_masses(process, block.n)
    if part.has_controls:
        add_control_variates(block, part, process, scores)


cdef void add_loading_scores(const Block* block, int c, vd* score) noexcept nogil:
    """Add the `by_loading` of a shared process's rows to the score of their noise's loading."""
    cdef vd* by_loadings = score + block.layout.loadings[c]
    cdef int j
    for j in range(block.shape.noises):
        by_loadings[j] += dot(block.noise[j].rows.h, block.process[c].by_loading, block.n)


cdef void score_noise(Block* block, Noise* noise, vd* score) noexcept nogil:
    cdef PartScores* scores = scores_at(score, noise.rows.at)
    score_part(&noise.rows, block.n, noise.family, noise.floor, scores)
    if noise.rows.has_controls:
        add_control_variates(block, &noise.rows, NULL, scores)


cdef void score_scales(const Block* block, const Noise* noise, vd* by_gamma) noexcept nogil:
    """Add S' times the score of each of this noise's rows for its log scale."""
    cdef const Part* part = &noise.rows
    cdef vd u, V, by_log_scale
    cdef Py_ssize_t k
    cdef int i
    for k in range(block.n):
        u = part.gradient[k]
        V = part.V[k] + noise.floor * part.h[k]
        by_log_scale = part.sigma ** 2 * V * (u * u - part.information[k])
        by_log_scale += prior_mean(part, k) * u
        for i in range(block.cohort.s):
            by_gamma[i] += block.S[i * block.n + k] * by_log_scale


cdef inline void multiply_some_columns(const vd* X, const vd* u, Py_ssize_t n, vd* out, int count) noexcept nogil:
    cdef vd totals[MOST_COLUMNS_AT_ONCE]
    cdef Py_ssize_t k
    cdef int i
    clear(totals, count)
    for k in range(n):
        for i in range(count):
            totals[i] += X[i * n + k] * u[k]
    copy(out, totals, count)


cdef void multiply_transposed(const vd* X, const vd* u, Py_ssize_t n, int p, vd* out) noexcept nogil:
    """out = X'u for X stored as (p, n), several columns at a time so that no sum waits for its last term."""
    while p > MOST_COLUMNS_AT_ONCE:
        multiply_some_columns(X, u, n, out, 3)
        X += 3 * n
        out += 3
        p -= 3
    if p == 5:
        multiply_some_columns(X, u, n, out, 5)
    elif p == 4:
        multiply_some_columns(X, u, n, out, 4)
    elif p == 3:
        multiply_some_columns(X, u, n, out, 3)
    elif p == 2:
        multiply_some_columns(X, u, n, out, 2)
    elif p == 1:
        multiply_some_columns(X, u, n, out, 1)


cdef void score_given_effects(Block* block, vd* score) noexcept nogil:
    """Fill all of `score` but the entries of the effects and the event, from the posterior moments of U."""
    cdef const Layout* at = &block.layout
    cdef int i
    clear(score + at.parts, at.size - at.parts)
    clear(score + at.gamma, block.cohort.s)
    smooth_disturbances(block, score)
    for i in range(block.shape.processes):
        score_process(block, block.process + i, score)
        if block.process[i].by_loading != NULL:
            add_loading_scores(block, i, score)
    for i in range(block.shape.noises):
        score_noise(block, block.noise + i, score)
        if block.cohort.s:
            score_scales(block, block.noise + i, score + at.gamma)
    multiply_transposed(block.X, block.row_gradient, block.n, block.cohort.p, score)
    add_width_scores(block, block.row_gradient, 1.0, score)


cdef void score_factorised(Block* block, vd* score) noexcept nogil:
    """Fill all of `score` but the event's entries, from a factor that is up to date."""
    score_effects(block, score)
    score_given_effects(block, score)


cdef inline void put_in_place(const Strand* strand, vd* score) noexcept nogil:
    cdef int i
    for i in range(strand.block.layout.size):
        if strand.places[i] != NO_PLACE:
            score[strand.places[i]] = strand.score[i]


cdef void score_strands(Bundle* bundle, vd* score) noexcept nogil:
    """After `factorise_strands`."""
    cdef Strand* strand
    cdef int number
    clear(score, bundle.size)
    score_effects(&bundle.joint.block, bundle.joint.score)
    put_in_place(&bundle.joint, score)
    hand_out_posterior(bundle)
    for number in range(bundle.count):
        strand = bundle.strand + number
        score_given_effects(&strand.block, strand.score)
        put_in_place(strand, score)
