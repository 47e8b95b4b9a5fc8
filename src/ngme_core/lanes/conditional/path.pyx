"""A path x = (U, W) of a joint model, as a function of independent standard Normal numbers, the normals.

    x = the Gaussian posterior mean + L'⁻¹ normals,

where L L' is the posterior precision that factor.pyx has factorised. Tracing goes from `block.normals` to a `Path` and
the event's S there, and whitening goes back. While the parameters change, the normals are held, and the path moves with
its posterior. block/structs.pxd describes the arrays, and moments.pxd the steps of the forward pass.
"""

from ngme_core.lanes.block.structs cimport Block, Cause, Effects, Hazard, Path, Process, effects_normals
from ngme_core.lanes.conditional.factor cimport factorise_given_effects_V
from ngme_core.lanes.conditional.moments cimport linear_given_state, take_innovation, variance_given_state
from ngme_core.lanes.inputs.event cimport LARGEST_ETA
from ngme_core.lanes.statespace.algebra cimport Loadings, advance, dot, level_loading, solve_upper
from ngme_core.lanes.statespace.shapes cimport MOST_PROCESSES, Shape, Slot, for_common_shape, slot_of
from ngme_core.lanes.vectors.simd cimport (
    LOG_ZERO, clear, copy, or_one, splat, vd, vexp, vmax, vmin, vsqrt, where_positive,
)


cdef struct Tracing:
    Block* block
    Path* path


cdef void fill_U(Block* block, Path* path) noexcept nogil:
    """U = mu (V - 1) + sqrt(V) root N."""
    cdef const Effects* effects = &block.effects
    cdef int q = block.shape.q
    cdef vd* U = block.hazard.U
    cdef vd scale = vsqrt(effects.V)
    cdef int i, j
    for i in range(q):
        U[i] = effects.skew[i] * (effects.V - 1.0)
        for j in range(q):
            U[i] += effects.root[i * q + j] * scale * path.N[j]
    path.V = effects.V


cdef void trace_effects(Block* block, Path* path) noexcept nogil:
    """N = its mean + L'⁻¹ normals."""
    cdef int q = block.shape.q
    cdef int i
    copy(path.N, effects_normals(block), q)
    solve_upper(block.effects.cholesky, path.N, q)
    for i in range(q):
        path.N[i] += block.effects.mean_N[i]
    fill_U(block, path)


cdef void whiten_effects(Block* block, Path* path) noexcept nogil:
    """normals = L' (N - its mean)."""
    cdef int q = block.shape.q
    cdef const vd* L = block.effects.cholesky
    cdef const vd* mean = block.effects.mean_N
    cdef vd* normals = effects_normals(block)
    cdef int i, j
    for i in range(q):
        normals[i] = (path.N[i] - mean[i]) / L[i * q + i]
        for j in range(i + 1, q):
            normals[i] += L[j * q + i] * (path.N[j] - mean[j])
    fill_U(block, path)


cdef inline vd shifted_mean(const Process* process, Py_ssize_t k, const vd* x, const vd* U, Shape shape) noexcept nogil:
    """The mean of an innovation plus mu h, given the state before it: mu V + f (t - a's); see moments.pxd."""
    cdef vd linear = linear_given_state(process, k, x, U, shape)
    return process.part.mu * process.part.V[k] + variance_given_state(process, k) * linear


cdef inline vd signal_of_processes(
    const Process* processes, const vd* x, int noise, int derivative, Shape shape
) noexcept nogil:
    """The sum of their levels or slopes in the state x, each times its loading for this noise."""
    cdef vd level = splat(0.0)
    cdef vd slope = splat(0.0)
    cdef double loading
    cdef Slot slot
    cdef int c
    for c in range(shape.processes):
        slot = slot_of(shape, c)
        loading = 1.0 if shape.noises == 1 else processes[c].loading[noise]
        level += loading * x[slot.level]
        if slot.order == 2:
            slope += loading * x[slot.level + 1]
    return slope if derivative else level


cdef inline void trace_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    """Fill the path's innovations, fitted values and signals."""
    cdef Block* block = (<Tracing*>arguments).block
    cdef const Hazard* hazard = &block.hazard
    cdef const int* derivative = &block.cohort.event.derivative[0]
    cdef const int* noise = &block.cohort.event.noise[0]
    cdef int q = shape.q
    cdef int c, i

    # Local copies, which no store can alias:
    cdef Path path = (<Tracing*>arguments).path[0]
    cdef int links = hazard.links
    cdef const vd* U = hazard.U
    cdef const vd* normals = block.normals
    cdef const vd* g = block.g
    cdef const vd* levels = block.levels
    cdef const vd* D = block.D
    cdef Process processes[MOST_PROCESSES]
    for c in range(shape.processes):
        processes[c] = block.process[c]

    cdef vd* x = work
    cdef vd fitted, mean, sd, signal
    cdef Loadings z
    cdef Slot slot
    cdef Py_ssize_t k
    clear(x, shape.r)
    for k in range(block.n):
        z = Loadings(g[k], levels + k * shape.processes, D + k * q)
        fitted = dot(z.d, U, q)
        for c in range(shape.processes):
            slot = slot_of(shape, c)
            advance(x, processes[c].move + k, slot)
            mean = shifted_mean(processes + c, k, x, U, shape)
            sd = vsqrt(variance_given_state(processes + c, k))
            path.shifted[c][k] = mean + sd * normals[k * shape.processes + c]
            take_innovation(x, processes + c, k, path.shifted[c][k], slot)
            fitted += level_loading(z, c, shape) * x[slot.level]
        path.fitted[k] = fitted
        for i in range(links):
            signal = hazard.link[i].fixed[k] + dot(hazard.link[i].D + k * q, U, q)
            path.signal[i][k] = signal + signal_of_processes(processes, x, noise[i], derivative[i], shape)


cdef inline void whiten_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    """Fill the innovations' normals."""
    cdef Block* block = (<Tracing*>arguments).block
    cdef const Path* path = (<Tracing*>arguments).path
    cdef const Process* process
    cdef vd* x = work
    cdef vd shifted, deviation, variance
    cdef Slot slot
    cdef Py_ssize_t k
    cdef int c
    clear(x, shape.r)
    for k in range(block.n):
        for c in range(shape.processes):
            process = block.process + c
            slot = slot_of(shape, c)
            advance(x, process.move + k, slot)
            shifted = path.shifted[c][k]
            deviation = shifted - shifted_mean(process, k, x, block.hazard.U, shape)
            variance = variance_given_state(process, k)
            block.normals[k * shape.processes + c] = where_positive(variance, deviation / vsqrt(or_one(variance)))
            take_innovation(x, process, k, shifted, slot)


cdef inline vd evaluate_cause(const Block* block, Path* path, int number) noexcept nogil:
    """Fill the path's gradient and cumulative hazard for one cause, and return that cause's term of log S."""
    cdef const Cause* cause = block.hazard.cause + number
    cdef int links = block.hazard.links
    cdef vd* gradient = path.gradient[number]
    cdef vd cumulative = splat(0.0)
    cdef vd eta_at_event = splat(0.0)
    cdef vd eta, increment
    cdef Py_ssize_t k
    cdef int i
    for k in range(block.n):
        eta = cause.linear[k]
        for i in range(links):
            eta += cause.alpha[i] * path.signal[i][k]
        increment = cause.mass[k] * vexp(vmin(eta, splat(LARGEST_ETA)))
        gradient[k] = cause.events[k] - increment
        cumulative += increment
        eta_at_event += cause.events[k] * eta
    path.cumulative_hazard[number] = cumulative
    return eta_at_event + cause.log_baseline - cumulative


cdef void trace_path(Block* block, Path* path) noexcept nogil:
    """Fill the path that `block.normals` give."""
    cdef Tracing tracing = Tracing(block=block, path=path)
    cdef vd log_S = splat(0.0)
    cdef int number
    trace_effects(block, path)
    for_common_shape(trace_pass, &tracing, block.shape, block.work)
    for number in range(block.hazard.causes):
        log_S += evaluate_cause(block, path, number)
    path.log_S = vmax(log_S, splat(LOG_ZERO))  # NaN becomes the bound too


cdef void whiten_path(Block* block) noexcept nogil:
    """Fill `block.normals` with those that give the chain's path."""
    cdef Tracing tracing = Tracing(block=block, path=&block.hazard.path)
    whiten_effects(block, tracing.path)
    for_common_shape(whiten_pass, &tracing, block.shape, block.work)


cdef void retrace_path(Block* block) noexcept nogil:
    """The chain's path for the same normals, after the parameters or the V have changed."""
    factorise_given_effects_V(block)
    trace_path(block, &block.hazard.path)
