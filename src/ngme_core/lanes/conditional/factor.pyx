"""The LDL' factor of the precision of (U, W) given V, by a backward information filter from the last step to the first.

The precision is never formed. The later rows' likelihood, exp(-s' Omega s / 2 + omega's) in the state s, is kept
apart from the one prior row that holds each node. Omega is m × m, and omega has m entries.

A row with the precision w and the residual e adds w z z' to Omega, and w e z to omega. A cell whose innovation has
the variance v along b is integrated out by

    a = Omega b,   c = b'a,   t = b'omega - c mean,   f = v / (1 + v c)
    Omega <- T' (Omega - f a a') T,     omega <- T' (omega - a (mean + f t))

The pivot is 1 / v + c, but 1 / v is never computed, so V = 0 is harmless.
"""

from ngme_core.lanes.block.structs cimport Block, Pivot, Process, RowTerm, gaussian_size
from ngme_core.lanes.conditional.effects cimport condition_effects
from ngme_core.lanes.conditional.mixed_effects cimport weigh_effects_V
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.part cimport Part, prior_mean, prior_variance
from ngme_core.lanes.families.quadrature cimport draw_node
from ngme_core.lanes.statespace.algebra cimport (
    Loadings, Move, add_row, dot, multiply_columns, pull_back, pull_back_matrix, read_direction, subtract_outer, upper,
)
from ngme_core.lanes.statespace.shapes cimport (
    MOST_NOISES, MOST_PROCESSES, Shape, Slot, for_common_shape, for_small_shape, slot_of, state_size,
)
from ngme_core.lanes.vectors.simd cimport TINY, clear, copy, rcp, splat, vd


cdef struct Stretch:
    Block* block
    vd* later  # Omega and then omega
    Py_ssize_t start
    Py_ssize_t stop


cdef inline void keep_later_rows(
    const Process* process, Py_ssize_t k, const vd* Omega, const vd* omega, Slot slot
) noexcept nogil:
    cdef Py_ssize_t row
    cdef int i, j
    for i in range(slot.order):
        row = k * slot.order + i
        process.later_omega[row] = omega[slot.level + i]
        for j in range(slot.m):
            process.later_Omega[row * slot.m + j] = Omega[upper(slot.level + i, j, slot.m)]


cdef inline void eliminate_cell(
    const Process* process, Py_ssize_t k, vd* Omega, vd* omega, vd* a, Slot slot
) noexcept nogil:
    """Integrate out the innovation of cell k, and keep its pivot and its gain. `a` is room for m vectors."""
    cdef const Move* move = process.move + k
    cdef int m = slot.m
    cdef vd b[2]
    cdef int i
    if has_rates(process, slot):
        keep_later_rows(process, k, Omega, omega, slot)
    read_direction(b, move, slot.form)
    multiply_columns(a, Omega, b, slot.level, slot.order, m)
    cdef vd c = dot(a + slot.level, b, slot.order)
    cdef vd v = prior_variance(&process.part, k)
    cdef vd mean = prior_mean(&process.part, k)
    cdef vd t = dot(omega + slot.level, b, slot.order) - c * mean
    cdef vd shrink = rcp(1.0 + v * c)
    process.pivot[k] = Pivot(linear=t, curvature=c, shrink=shrink)
    copy(process.gain + k * m, a, m)

    # T goes first, while the division is under way.
    pull_back_matrix(Omega, move, slot)
    pull_back(omega, move, slot)
    pull_back(a, move, slot)
    cdef vd f = v * shrink
    subtract_outer(Omega, a, f, m)
    cdef vd shift = mean + f * t
    for i in range(m):
        omega[i] -= a[i] * shift


cdef inline void eliminate_steps(Block* block, vd* work, Py_ssize_t start, Py_ssize_t stop, Shape shape) noexcept nogil:
    """Carry Omega and omega, with which `work` begins, back through these steps, and fill `block.rows` there."""
    cdef int m = state_size(shape)
    cdef vd* Omega = work
    cdef vd* omega = Omega + m * m
    cdef vd* a = omega + m
    cdef int c, j

    # Local copies, which no store can alias:
    cdef RowTerm* rows = block.rows
    cdef const vd* centred = block.centred
    cdef const vd* g = block.g
    cdef const vd* levels = block.levels
    cdef const vd* D = block.D
    cdef Process processes[MOST_PROCESSES]
    cdef Part noises[MOST_NOISES]
    cdef double unit_precision[MOST_NOISES]
    cdef double floor[MOST_NOISES]
    for c in range(shape.processes):
        processes[c] = block.process[c]
    for j in range(shape.noises):
        noises[j] = block.noise[j].rows
        unit_precision[j] = block.power / noises[j].sigma ** 2
        floor[j] = block.noise[j].floor + TINY  # a step with no row has V = h = 0

    cdef vd precision, residual
    cdef Loadings z
    cdef Py_ssize_t k
    for k in range(stop - 1, start - 1, -1):
        precision = splat(0.0)
        residual = centred[k]
        for j in range(shape.noises):
            precision += unit_precision[j] * noises[j].h[k] / (noises[j].V[k] + floor[j])
            residual -= prior_mean(noises + j, k)
        rows[k] = RowTerm(precision=precision, residual=residual)
        z = Loadings(g[k], levels + k * shape.processes, D + k * shape.q)
        add_row(Omega, omega, precision, residual, z, shape)
        for c in range(shape.processes - 1, -1, -1):
            eliminate_cell(processes + c, k, Omega, omega, a, slot_of(shape, c))


cdef inline void whole_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    cdef Block* block = <Block*>arguments
    cdef int r = shape.r
    cdef int q = shape.q
    cdef int m = state_size(shape)
    cdef vd* Omega = work
    cdef vd* omega = Omega + m * m
    cdef int i, j
    clear(work, gaussian_size(shape))
    if ends_closed(block, shape):  # the last level is observed as N(0, sigma²)
        Omega[0] = splat(1.0 / block.process[0].part.sigma ** 2)
    eliminate_steps(block, work, 0, block.n, shape)
    for i in range(q):
        block.effects.omega[i] = omega[r + i]
        for j in range(q):
            block.effects.Omega[i * q + j] = Omega[upper(r + i, r + j, m)]


cdef void eliminate_processes(Block* block) noexcept nogil:
    """The backward pass. What the data then say of U is left in `block.effects`."""
    for_small_shape(whole_pass, block, block.shape, block.work)


cdef inline void stretch_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    cdef Stretch stretch = (<Stretch*>arguments)[0]
    if shape.processes == 0:  # only a process is tempered, so this need not be compiled
        return
    copy(work, stretch.later, gaussian_size(shape))
    eliminate_steps(stretch.block, work, stretch.start, stretch.stop, shape)
    copy(stretch.later, work, gaussian_size(shape))


cdef void eliminate_stretch(Block* block, vd* later, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """The backward pass over some steps, for tempering. `later` is Omega and then omega, and is updated."""
    cdef Stretch stretch = Stretch(block=block, later=later, start=start, stop=stop)
    for_common_shape(stretch_pass, &stretch, block.shape, block.work)


cdef void factorise(Block* block) noexcept nogil:
    """Eliminate the processes, and then the effects: Normal ones at once, and others for each value of their V."""
    eliminate_processes(block)
    if block.effects.family == NORMAL:
        condition_effects(block, False)
    else:
        weigh_effects_V(block)


cdef void factorise_given_effects_V(Block* block) noexcept nogil:
    eliminate_processes(block)
    condition_effects(block, False)


cdef void draw_effects_V(Block* block) noexcept nogil:
    """After `factorise`. Given that draw, U is Normal."""
    if block.effects.family != NORMAL:
        block.effects.V = draw_node(&block.effects.mixture.grid, &block.rng)
        condition_effects(block, False)
