"""Conditioning the cloud on survival over a node of the hazard.

Each cause multiplies a particle's Normal by exp(-mass exp(eta)), which is a slight tilt. The particle takes the Normal
with the same mean and covariance, by Gauss and Hermite's rule (assumed-density filtering). One whose eta is too vague
for that first draws a noisy value of it, which is exact, as a Normal is a mixture of narrower ones.
"""

import numpy as np

from libc.math cimport log
from libc.stdint cimport int64_t

from ngme_core.lanes.inputs.baseline cimport MOST_KNOTS, baseline_mass, choose_strata, set_baseline
from ngme_core.lanes.inputs.cohort cimport Cohort, fill_eta_loadings
from ngme_core.lanes.inputs.event cimport LARGEST_ETA, CauseArrays, EventArrays, NodeArrays
from ngme_core.lanes.inputs.layout cimport CauseLayout, read_alphas
from ngme_core.lanes.prediction.cloud cimport Cloud, Particle, condition_particle, covariance_of, mean_of, particle_at
from ngme_core.lanes.statespace.algebra cimport dot, multiply
from ngme_core.lanes.statespace.shapes cimport Shape, state_size
from ngme_core.lanes.vectors.arena cimport Arena, reserve
from ngme_core.lanes.vectors.simd cimport (
    LANES, LOG_ZERO, any_less, clear, first_half, first_lane, normal_pair, or_one, splat, vd, vexp, vf, vlog, vmax,
    vmin, vsqrt,
)

cdef enum:
    HERMITE_POINTS = 5

_nodes, _weights = np.polynomial.hermite_e.hermegauss(HERMITE_POINTS)
cdef double[HERMITE_POINTS] HERMITE_NODES = _nodes
cdef double[HERMITE_POINTS] HERMITE_WEIGHTS = _weights / np.sqrt(2 * np.pi)
cdef double VAGUEST = 1.0  # the variance of eta up to which that rule is good to 1e-3
cdef double LEAST_VARIANCE = 1e-12  # of eta, which is divided by


cdef void reserve_survival(Survival* survival, Arena* arena, const Cohort* cohort) noexcept nogil:
    cdef int i
    survival.event = &cohort.event
    survival.shape = cohort.shape
    for i in range(cohort.event.causes):
        survival.cause[i].loadings = reserve(arena, state_size(cohort.shape))


cdef void start_survival(
    Survival* survival, const Cohort* cohort, const double* theta, Py_ssize_t subject
) noexcept nogil:
    cdef const EventArrays* event = survival.event
    cdef const CauseArrays* arrays
    cdef const CauseLayout* at
    cdef CauseModel* cause
    cdef int64_t stratum[LANES]
    cdef int number, lane
    for number in range(event.causes):
        arrays = event.cause + number
        at = cohort.layout.cause + number
        cause = survival.cause + number
        for lane in range(LANES):
            stratum[lane] = arrays.stratum[subject]
        choose_strata(&cause.baseline, &arrays.baselines, stratum)
        set_baseline(&cause.baseline, theta + at.baseline)
        read_alphas(at, event.links, theta, cause.alpha)
        fill_eta_loadings(cohort, theta, cause.alpha, cause.loadings)
        cause.intercept = theta[at.intercepts + stratum[0]]
        cause.coefficients = theta + at.coefficients


cdef double read_node(Survival* survival, int number, const NodeArrays* nodes, Py_ssize_t node) noexcept nogil:
    """Finish the `loadings` of a cause, and return the log of its hazard over this node at a state of zero."""
    cdef CauseModel* cause = survival.cause + number
    cdef int links = survival.event.links
    cdef int q = survival.shape.q
    cdef vd* on_effects = cause.loadings + survival.shape.r
    cdef const CauseArrays* arrays = survival.event.cause + number
    cdef const double* w = nodes.W + node * survival.event.covariates + arrays.first_covariate
    cdef double eta = cause.intercept
    cdef Py_ssize_t entry
    cdef int link, i
    for i in range(arrays.covariates):
        eta += cause.coefficients[i] * w[i]
    clear(on_effects, q)
    for link in range(links):
        entry = node * links + link
        eta += cause.alpha[link] * nodes.offset[entry]
        for i in range(q):
            on_effects[i] += cause.alpha[link] * nodes.D[entry * q + i]
    cdef vd unused_slopes[MOST_KNOTS]
    cdef vd mass = baseline_mass(&cause.baseline, splat(nodes.low[node]), splat(nodes.high[node]), unused_slopes)
    return eta + log(first_lane(mass))


cdef inline vd eta_variance(Particle* particle, const vd* loadings, vd* Pz, Shape shape) noexcept nogil:
    """It also fills P z, for z the loadings."""
    multiply(Pz, covariance_of(particle, shape), loadings, state_size(shape))
    return dot(Pz, loadings, state_size(shape))


cdef inline void sharpen_eta(
    Cloud* cloud, Particle* particle, const vd* loadings, const vd* Pz, vd variance
) noexcept nogil:
    """Condition on a draw of eta plus such noise that its variance falls to VAGUEST."""
    cdef vf normals, unused
    normal_pair(&cloud.rng, &normals, &unused)
    cdef vd precision = vmax(variance - VAGUEST, splat(0.0)) / or_one(variance * variance)
    condition_particle(cloud, particle, loadings, Pz, vsqrt(precision) * first_half(normals), precision, cloud.shape)


cdef inline void tilt_particle(
    Cloud* cloud, Particle* particle, const vd* loadings, const vd* Pz, vd variance, double offset
) noexcept nogil:
    """Multiply its Normal by exp(-exp(eta)), for eta = offset + loadings's with this variance."""
    cdef vd sd = vsqrt(vmin(vmax(variance, splat(LEAST_VARIANCE)), splat(VAGUEST)))
    cdef vd eta = offset + dot(mean_of(particle, cloud.shape), loadings, state_size(cloud.shape))
    eta = vmin(eta, splat(LARGEST_ETA))

    # The tilted moments of the standardised eta. Survival is taken relative to that at the first point, the largest.
    cdef vd least_hazard = vexp(eta + sd * HERMITE_NODES[0])
    cdef vd total = splat(HERMITE_WEIGHTS[0])
    cdef vd mean = total * HERMITE_NODES[0]
    cdef vd mean_square = mean * HERMITE_NODES[0]
    cdef vd term
    cdef int i
    for i in range(1, HERMITE_POINTS):
        term = HERMITE_WEIGHTS[i] * vexp(least_hazard - vexp(eta + sd * HERMITE_NODES[i]))
        total += term
        mean += term * HERMITE_NODES[i]
        mean_square += term * HERMITE_NODES[i] * HERMITE_NODES[i]
    mean = mean / total
    mean_square = mean_square / total

    particle.log_weight = vmax(particle.log_weight + vlog(total) - least_hazard, splat(LOG_ZERO))
    variance = vmax(variance, sd * sd)
    cdef vd precision = (1.0 - mean_square + mean * mean) / variance
    condition_particle(cloud, particle, loadings, Pz, mean * sd / variance, precision, cloud.shape)


cdef void survive_cause(Cloud* cloud, const vd* loadings, double offset) noexcept nogil:
    cdef vd* Pz = cloud.work
    cdef Particle* particle
    cdef vd variance
    cdef Py_ssize_t k
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        variance = eta_variance(particle, loadings, Pz, cloud.shape)
        if any_less(splat(VAGUEST), variance):
            sharpen_eta(cloud, particle, loadings, Pz, variance)
            variance = eta_variance(particle, loadings, Pz, cloud.shape)
        tilt_particle(cloud, particle, loadings, Pz, variance, offset)


cdef void survive(Cloud* cloud, Survival* survival, Py_ssize_t node) noexcept nogil:
    cdef double offset
    cdef int number
    if state_size(cloud.shape) == 0:  # survival then says nothing about a particle
        return
    for number in range(survival.event.causes):
        offset = read_node(survival, number, &survival.event.nodes, node)
        survive_cause(cloud, survival.cause[number].loadings, offset)
