"""Giving a block its parameters, and computing what depends on them but not on V."""

from libc.math cimport exp

from ngme_core.lanes.block.structs cimport Block, Cause, Effects, Hazard, Link, Process
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.families.priors cimport scalar_prior
from ngme_core.lanes.inputs.baseline cimport (
    MOST_KNOTS, baseline_mass, baseline_parameters, log_baseline_at, set_baseline,
)
from ngme_core.lanes.inputs.cohort cimport fill_eta_loadings, process_loading
from ngme_core.lanes.inputs.event cimport CauseArrays, EventArrays
from ngme_core.lanes.inputs.layout cimport CauseLayout, Layout, PartParameters, parameters_at, read_alphas
from ngme_core.lanes.processes.dynamics cimport Dynamics, cell_mass, fill_move, read_rates
from ngme_core.lanes.processes.galerkin cimport galerkin_jacobian_slope, galerkin_log_jacobian
from ngme_core.lanes.processes.transitions cimport fill_move_slopes
from ngme_core.lanes.vectors.simd cimport LANES, copy, lanes, or_one, splat, vd, vexp


cdef inline bint is_new(const double* theta, const double* old, int start, int count) noexcept nogil:
    """Whether these entries of theta have changed. `old` is NULL for newly loaded subjects."""
    return old == NULL or differs(theta + start, old + start, count)


cdef void set_scales(Block* block, const double* gamma) noexcept nogil:
    """Multiply each row by its new g = exp(-log_scale - S gamma) in place of the old."""
    cdef int q = block.shape.q
    cdef Py_ssize_t n = block.n
    cdef vd log_g, ratio
    cdef Py_ssize_t k
    cdef int i
    block.log_jacobian = splat(0.0)
    for k in range(n):
        log_g = -block.log_scale[k]
        for i in range(block.cohort.s):
            log_g -= gamma[i] * block.S[i * n + k]
        block.log_jacobian += log_g
        ratio = vexp(log_g) / or_one(block.g[k])
        block.g[k] *= ratio
        block.y[k] *= ratio
        for i in range(block.cohort.p):
            block.X[i * n + k] *= ratio
        for i in range(q):
            block.D[k * q + i] *= ratio
        if block.setup.censored:
            block.excess[k] *= ratio


cdef void set_widths(Block* block, const double* beta) noexcept nogil:
    """half = plain_half + half_slopes beta. Each response keeps its relative place in its interval."""
    cdef vd half
    cdef Py_ssize_t k
    cdef int i
    for k in range(block.n):
        half = block.plain_half[k]
        for i in range(block.cohort.p):
            half += beta[i] * block.half_slopes[i * block.n + k]
        block.excess[k] *= or_one(half) / or_one(block.half[k])
        block.half[k] = half


cdef void centre_rows(Block* block, const double* beta) noexcept nogil:
    """centred = y - X beta + excess."""
    cdef Py_ssize_t n = block.n
    cdef vd* centred = block.centred
    cdef const vd* column
    cdef Py_ssize_t k
    cdef int i
    copy(centred, block.y, n)
    for i in range(block.cohort.p):
        column = block.X + i * n
        for k in range(n):
            centred[k] -= beta[i] * column[k]
    if block.setup.censored:
        for k in range(n):
            centred[k] += block.excess[k]


cdef void set_rates(Block* block, Process* process, const double* log_rates) noexcept nogil:
    """Fill the process's h, T and b, and their derivatives."""
    cdef const Dynamics* dynamics = process.dynamics
    cdef Py_ssize_t n = process.part.n
    cdef Py_ssize_t k
    cdef int i
    read_rates(dynamics, log_rates, process.rates)
    cdef double kappa = process.rates[0]
    for k in range(n):
        process.part.h[k] = cell_mass(process.cells + k, kappa)
        fill_move(dynamics, process.cells + k, process.rates, process.move + k)
    for i in range(dynamics.rate_count):
        fill_move_slopes(dynamics, process.cells, n, process.rates, i, process.move_slopes[i])
    if dynamics.rate_count:
        for k in range(n):
            process.mass_slope[k] = -process.cells[k].reach / (kappa * or_one(process.part.h[k]))
    if dynamics.closed:
        block.closed_jacobian = galerkin_log_jacobian(process.cells, block.n, kappa)
        block.closed_jacobian_slope = galerkin_jacobian_slope(process.cells, block.n, kappa)


cdef void set_parts(Block* block, const double* theta, const double* old) noexcept nogil:
    cdef const PartParameters* parameters
    cdef Part* part
    cdef int i
    for i in range(block.part_count):
        part = block.parts[i]
        parameters = parameters_at(theta, part.at)
        part.sigma = exp(parameters.log_sigma)
        part.mu = parameters.mu
        part.nu = exp(parameters.log_nu)
    for i in range(block.shape.processes):
        part = block.parts[i]
        parameters = parameters_at(theta, part.at)
        if old == NULL or differs(parameters.log_rates, parameters_at(old, part.at).log_rates, part.rate_count):
            set_rates(block, block.process + i, parameters.log_rates)
    if block.summed_noise != NULL:
        block.noise_grid.prior = scalar_prior(block.summed_noise.family, block.summed_noise.rows.nu, 1.0)


cdef void set_loadings(Block* block, const double* theta, bint scales_are_new) noexcept nogil:
    """Fill each process's loadings and, if there are several noises, the rows' `levels`."""
    cdef int processes = block.shape.processes
    cdef int noises = block.shape.noises
    cdef Process* process
    cdef bint has_changed
    cdef double loading
    cdef vd of_row
    cdef Py_ssize_t k
    cdef int c, j
    for c in range(processes):
        process = block.process + c
        has_changed = scales_are_new
        for j in range(noises):
            loading = process_loading(block.cohort, theta, c, j)
            has_changed = has_changed or loading != process.loading[j]
            process.loading[j] = loading
        if noises == 1 or not has_changed:
            continue
        for k in range(block.n):
            of_row = splat(0.0)
            for j in range(noises):
                of_row += process.loading[j] * block.noise[j].rows.h[k]
            block.levels[k * processes + c] = block.g[k] * of_row


cdef void set_effects(Block* block, const double* theta) noexcept nogil:
    cdef Effects* effects = &block.effects
    cdef const Layout* at = &block.layout
    cdef int i
    for i in range(block.shape.q * block.shape.q):
        effects.marginal.root[i] = splat(theta[at.root + i])
    effects.skew = theta + at.skew
    effects.nu = exp(theta[at.effects_nu])
    if effects.family != NORMAL:
        effects.mixture.grid.prior = scalar_prior(effects.family, effects.nu, 1.0)


cdef void set_link(Link* link, const double* beta, int p, Py_ssize_t n) noexcept nogil:
    """fixed = offset + X beta."""
    cdef Py_ssize_t k
    cdef int i
    copy(link.fixed, link.offset, n)
    for i in range(p):
        for k in range(n):
            link.fixed[k] += beta[i] * link.X[i * n + k]


cdef void set_linear(
    Cause* cause, const CauseLayout* at, const double* theta, int covariates, Py_ssize_t n
) noexcept nogil:
    """linear = the stratum's intercept + W coefficients."""
    cdef vd intercept
    cdef Py_ssize_t k
    cdef int i, lane
    for lane in range(LANES):
        lanes(&intercept)[lane] = theta[at.intercepts + cause.baseline.stratum[lane]]
    for k in range(n):
        cause.linear[k] = intercept
    for i in range(covariates):
        for k in range(n):
            cause.linear[k] += theta[at.coefficients + i] * cause.W[i * n + k]


cdef void set_cause(Block* block, int number, const double* theta, const double* old) noexcept nogil:
    cdef const EventArrays* event = &block.cohort.event
    cdef const CauseArrays* arrays = event.cause + number
    cdef const CauseLayout* at = block.layout.cause + number
    cdef Hazard* hazard = &block.hazard
    cdef Cause* cause = hazard.cause + number
    cdef vd slopes[MOST_KNOTS]
    cdef Py_ssize_t k
    cdef int i
    if is_new(theta, old, at.intercepts, arrays.baselines.strata + arrays.covariates):
        set_linear(cause, at, theta, arrays.covariates, block.n)
    read_alphas(at, event.links, theta, cause.alpha)
    fill_eta_loadings(block.cohort, theta, cause.alpha, cause.loadings)
    if is_new(theta, old, at.baseline, baseline_parameters(&arrays.baselines)):
        set_baseline(&cause.baseline, theta + at.baseline)
        cause.log_baseline = log_baseline_at(&cause.baseline, cause.event_time, cause.baseline_slopes)
        for k in range(block.n):
            cause.mass[k] = baseline_mass(&cause.baseline, hazard.low[k], hazard.high[k], slopes)
            for i in range(cause.baseline.size):
                cause.mass_slopes[i * block.n + k] = slopes[i]


cdef void set_hazard(Block* block, const double* theta, const double* old) noexcept nogil:
    cdef int i
    if is_new(theta, old, 0, block.cohort.p):
        for i in range(block.hazard.links):
            set_link(block.hazard.link + i, theta, block.cohort.p, block.n)
    for i in range(block.hazard.causes):
        set_cause(block, i, theta, old)


cdef void set_parameters(Block* block, const double* theta, const double* old) noexcept nogil:
    """Go to `theta`, and compute only what differs from `old`, which is NULL for newly loaded subjects."""
    cdef const Layout* at = &block.layout
    cdef bint scales_are_new = is_new(theta, old, at.gamma, block.cohort.s)
    if block.cohort.log_scale == NULL:
        block.log_jacobian = splat(0.0)
    elif scales_are_new:
        set_scales(block, theta + at.gamma)
    if block.half_slopes != NULL and is_new(theta, old, 0, block.cohort.p):
        set_widths(block, theta)
    if is_new(theta, old, 0, at.event):  # beta or gamma
        centre_rows(block, theta)
    if block.setup.event:
        set_hazard(block, theta, old)
    set_parts(block, theta, old)
    set_loadings(block, theta, scales_are_new)
    set_effects(block, theta)
    block.theta = theta
