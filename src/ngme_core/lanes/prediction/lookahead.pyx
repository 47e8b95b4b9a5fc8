"""A rough forecast of the next row, by a backward pass over the cells that lead to it with each V at its peak."""

from libc.math cimport exp

from ngme_core.cells cimport MeshCell
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.priors cimport prior_peak, typical_ratio
from ngme_core.lanes.inputs.cohort cimport Cohort, noise_of
from ngme_core.lanes.prediction.cloud cimport (
    Cloud, Driver, Particle, RowNoise, best_lane, best_vector, covariance_of, fill_cell_move, mean_of, noise_V_of,
)
from ngme_core.lanes.statespace.algebra cimport Move, dot, multiply, pull_back
from ngme_core.lanes.statespace.shapes cimport Shape, Slot, level_of, slot_of, state_size
from ngme_core.lanes.vectors.arena cimport Arena, reserve, reserve_structs
from ngme_core.lanes.vectors.simd cimport clear, copy, first_lane, splat, vd


cdef void reserve_next_row(NextRow* row, Arena* arena, Shape shape, Py_ssize_t steps) noexcept nogil:
    row.z = reserve(arena, state_size(shape))
    row.d = row.z + shape.r
    row.from_cell = <RowFromCell*>reserve_structs(arena, steps * shape.processes, sizeof(RowFromCell))


cdef void read_row(NextRow* row, const Cloud* cloud, const Cohort* cohort, Py_ssize_t number) noexcept nogil:
    cdef Shape shape = cloud.shape
    cdef int i
    row.g = 1.0
    if cohort.log_scale != NULL:
        row.g = exp(-cohort.log_scale[number])
    row.side = 0.0
    if cloud.setup.censored and cohort.side != NULL:
        row.side = cohort.side[number]
    row.half = 0.0
    if row.side and cohort.half != NULL:
        row.half = row.g * cohort.half[number]
    row.y = row.g * cohort.y[number]
    row.noise = noise_of(cohort, number)
    clear(row.z, shape.r)
    for i in range(shape.processes):
        row.levels[i] = splat(row.g * cloud.driver[i].loading[row.noise])
        row.z[level_of(shape, i)] = row.levels[i]
    for i in range(shape.q):
        row.d[i] = splat(row.g * cohort.D[number * shape.q + i])


cdef double typical_noise_V(const Cloud* cloud, int j) noexcept nogil:
    cdef const RowNoise* noise = cloud.noise + j
    if noise.per_subject:
        return best_lane(cloud, noise_V_of(best_vector(cloud))[j])
    if noise.family == NORMAL:
        return 1.0
    return prior_peak(&noise.prior)


cdef double look_back_over_cell(NextRow* row, const Cloud* cloud, int c, const MeshCell* cell, vd* load) noexcept nogil:
    """Take the row's `load` back to the cell's start, add to its variance, and return the change of its mean."""
    cdef const Driver* driver = cloud.driver + c
    cdef Slot slot = slot_of(cloud.shape, c)
    cdef Move move
    cdef double h = fill_cell_move(cloud, c, cell, &move)
    cdef double V = h * typical_ratio(driver.family, driver.nu, h)
    cdef double impact = first_lane(dot(load + slot.level, &move.b0, slot.order))  # of the innovation on the row
    row.signal_variance += (impact * driver.sigma) ** 2 * V
    if h > 0 and driver.family != NORMAL:
        row.jump_cells += 1
    pull_back(load, &move, slot)
    return impact * driver.mu * (V - h)


cdef void look_ahead(
    NextRow* row, Cloud* cloud, const Cohort* cohort, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    """Fill `row` for the row of step `last`, as seen from the start of step `first`."""
    cdef Shape shape = cloud.shape
    cdef int m = state_size(shape)
    read_row(row, cloud, cohort, cohort.row[last])
    cdef const RowNoise* noise = cloud.noise + row.noise
    cdef double noise_V = typical_noise_V(cloud, row.noise)
    cdef double offset = noise.mu * (noise_V - 1.0)
    cdef vd* load = cloud.work
    copy(load, row.z, m)
    row.signal_variance = 0.0
    row.jump_cells = 0

    cdef RowFromCell* from_cell
    cdef Py_ssize_t step
    cdef int c, i
    for step in range(last, first - 1, -1):
        for c in range(shape.processes - 1, -1, -1):
            from_cell = row.from_cell + (step - first) * shape.processes + c
            from_cell.offset = offset
            for i in range(shape.r):
                from_cell.load[i] = first_lane(load[i])
            offset += look_back_over_cell(row, cloud, c, cohort.cells + shape.processes * step + c, load)

    cdef Particle* best = best_vector(cloud)
    cdef vd* P_load = load + m
    multiply(P_load, covariance_of(best, shape), load, m)
    row.signal_variance += max(best_lane(cloud, dot(P_load, load, m)), 0.0)
    row.variance = row.signal_variance + noise.sigma ** 2 * noise_V
    cdef vd error = row.y - offset - dot(mean_of(best, shape), load, m)
    row.error = best_lane(cloud, unexplained(error, row))
