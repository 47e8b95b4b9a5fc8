"""Each cause's cumulative incidence in the time after a question, from one simulated future for each particle.

Over a node, the chance of any event rises by exp(-H) - exp(-H - sum of the causes' hazards), for H the cumulative
hazard before it. The causes share that rise in proportion to their hazards.
"""

from libc.math cimport INFINITY

from ngme_core.cells cimport MeshCell
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.priors cimport ScalarPrior, draw_ratios, scalar_prior
from ngme_core.lanes.inputs.event cimport MOST_CAUSES
from ngme_core.lanes.prediction.cloud cimport (
    Cloud, Driver, Particle, covariance_of, fill_cell_move, mean_of, particle_at,
)
from ngme_core.lanes.prediction.questions cimport Ahead
from ngme_core.lanes.prediction.survival cimport Survival, read_node
from ngme_core.lanes.statespace.algebra cimport Move, add_innovation, advance, dot, fill_root
from ngme_core.lanes.statespace.shapes cimport Slot, slot_of, state_size
from ngme_core.lanes.vectors.arena cimport Arena, reserve
from ngme_core.lanes.vectors.normal cimport fill_normals
from ngme_core.lanes.vectors.simd cimport clear, half_of, if_less, lane_sum, splat, vd, vexp, vf, vsqrt

cdef double CERTAIN_HAZARD = 1e3  # stands for a cumulative hazard that is not finite


cdef void reserve_futures(Futures* futures, Arena* arena, int m, Py_ssize_t n) noexcept nogil:
    futures.root = reserve(arena, m * m)
    futures.states = reserve(arena, n * m)
    futures.cumulative_hazard = reserve(arena, n)
    futures.risk = reserve(arena, n)
    futures.normals = reserve(arena, max(n, m) + 4)  # `fill_normals` draws in fours


cdef void draw_states(Cloud* cloud, Futures* futures) noexcept nogil:
    """One from each particle's Normal."""
    cdef int m = state_size(cloud.shape)
    cdef Particle* particle
    cdef vd deviation
    cdef Py_ssize_t k
    cdef int i
    for k in range(cloud.n):
        particle = particle_at(cloud, k)
        fill_normals(&cloud.rng, futures.normals, m)
        fill_root(futures.root, covariance_of(particle, cloud.shape), m)
        for i in range(m):
            deviation = dot(futures.root + i * m, futures.normals, i + 1)
            futures.states[k * m + i] = mean_of(particle, cloud.shape)[i] + deviation


cdef void move_states(Cloud* cloud, Futures* futures, int c, const MeshCell* cell) noexcept nogil:
    """Across a cell of process c, with innovations from their prior."""
    cdef const Driver* driver = cloud.driver + c
    cdef Slot slot = slot_of(cloud.shape, c)
    cdef Move move
    cdef double h = fill_cell_move(cloud, c, cell, &move)
    if h <= 0:
        return
    cdef ScalarPrior prior
    if driver.family != NORMAL:
        prior = scalar_prior(driver.family, driver.nu, h)

    cdef vd V = splat(h)
    cdef vd innovation
    cdef vf ratios  # of two vectors of particles
    cdef vd* state
    cdef Py_ssize_t k
    fill_normals(&cloud.rng, futures.normals, cloud.n)
    for k in range(cloud.n):
        if driver.family != NORMAL:
            if k % 2 == 0:
                ratios = draw_ratios(&cloud.rng, driver.family, &prior)
            V = h * half_of(&ratios, k % 2)
        innovation = driver.mu * (V - h) + driver.sigma * vsqrt(V) * futures.normals[k]
        state = futures.states + k * slot.m
        advance(state, &move, slot)
        add_innovation(state, &move.b0, innovation, slot)


cdef inline vd share_of_cause(vd hazard, vd total, int causes) noexcept nogil:
    """Equal shares stand in where the hazards are not finite."""
    if causes == 1:
        return splat(1.0)
    return if_less(total, splat(INFINITY), hazard / total, splat(1.0 / causes))


cdef void add_node_risks(
    const Cloud* cloud, const Survival* survival, Futures* futures, const double* offsets, vd* weighted_risks
) noexcept nogil:
    """Add each cause's share of a node to `weighted_risks`. `offsets` are the results of `read_node`."""
    cdef int m = state_size(cloud.shape)
    cdef int causes = survival.event.causes
    cdef vd hazards[MOST_CAUSES]
    cdef vd total, cumulative, risk, weighted_rise
    cdef Py_ssize_t k
    cdef int i
    for k in range(cloud.n):
        total = splat(0.0)
        for i in range(causes):
            hazards[i] = vexp(offsets[i] + dot(futures.states + k * m, survival.cause[i].loadings, m))
            total += hazards[i]
        cumulative = futures.cumulative_hazard[k] + total
        risk = 1.0 - vexp(-if_less(cumulative, splat(INFINITY), cumulative, splat(CERTAIN_HAZARD)))
        weighted_rise = (risk - futures.risk[k]) * cloud.root_weight[k] * cloud.root_weight[k]
        futures.cumulative_hazard[k] = cumulative
        futures.risk[k] = risk
        for i in range(causes):
            weighted_risks[i] += weighted_rise * share_of_cause(hazards[i], total, causes)


cdef double total_weight(const Cloud* cloud) noexcept nogil:
    cdef vd total = splat(0.0)
    cdef Py_ssize_t k
    for k in range(cloud.n):
        total += cloud.root_weight[k] * cloud.root_weight[k]
    return lane_sum(total)


cdef void answer_risks(
    Cloud* cloud, Survival* survival, Futures* futures, const Ahead* ahead, Py_ssize_t j
) noexcept nogil:
    """Fill the risks of question j, after `weigh`."""
    cdef int processes = cloud.shape.processes
    cdef int causes = survival.event.causes
    cdef double weight = total_weight(cloud)
    cdef double offsets[MOST_CAUSES]
    cdef vd weighted_risks[MOST_CAUSES]
    draw_states(cloud, futures)
    clear(futures.cumulative_hazard, cloud.n)
    clear(futures.risk, cloud.n)
    clear(weighted_risks, causes)

    cdef Py_ssize_t step = 0
    cdef Py_ssize_t place, node
    cdef int i
    for place in range(ahead.nodes):
        while step <= ahead.step_of_node[place]:
            for i in range(processes):
                move_states(cloud, futures, i, ahead.cells + step * processes + i)
            step += 1
        node = j * ahead.nodes + place
        for i in range(causes):
            offsets[i] = read_node(survival, i, &ahead.design, node)
        add_node_risks(cloud, survival, futures, offsets, weighted_risks)
        for i in range(causes):
            ahead.risks[node * causes + i] = min(lane_sum(weighted_risks[i]) / weight, 1.0)
