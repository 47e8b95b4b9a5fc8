"""One step of the blocked Gibbs sampler, after `factorise` and `draw_effects_V`.

It draws U, and then each innovation given the state before it (see conditional/moments.pxd). Given those, a censored
response is a truncated Normal, and each V a GIG (see families/mixing.pyx).
"""

from ngme_core.lanes.block.structs cimport (
    Block, Effects, Noise, Process, effects_normals, is_censored, path_normal_count,
)
from ngme_core.lanes.conditional.moments cimport linear_given_state, take_innovation, variance_given_state
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.mixing cimport update_each, update_shared
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.samplers.latent cimport hold_flat_prior, impute, refresh
from ngme_core.lanes.samplers.leap cimport can_leap, leap_effects
from ngme_core.lanes.statespace.algebra cimport Loadings, advance, dot, level_loading, solve_upper
from ngme_core.lanes.statespace.shapes cimport (
    MOST_NOISES, MOST_PROCESSES, Shape, Slot, for_common_shape, level_of, slot_of,
)
from ngme_core.lanes.vectors.normal cimport fill_normals
from ngme_core.lanes.vectors.simd cimport clear, mirrored, or_one, rcp, splat, vd, vsqrt


cdef void draw_effects(Block* block) noexcept nogil:
    """Turn the posterior means of U and N into draws."""
    cdef Effects* effects = &block.effects
    cdef int q = block.shape.q
    cdef vd* deviation = effects_normals(block)  # of N
    cdef vd scale = vsqrt(effects.V)
    cdef int i, j
    solve_upper(effects.cholesky, deviation, q)
    for i in range(q):
        for j in range(q):
            effects.mean[i] += effects.root[i * q + j] * scale * deviation[j]
        effects.mean_N[i] += deviation[i]


cdef inline vd draw_innovation(
    const Process* process, Py_ssize_t k, vd normal, vd* x, const vd* U, int c, Shape shape
) noexcept nogil:
    """Carry the processes' state x (r) across cell k of process c, and return the innovation plus mu h."""
    cdef Slot slot = slot_of(shape, c)
    advance(x, process.move + k, slot)
    cdef vd linear = linear_given_state(process, k, x, U, shape)
    cdef vd f = variance_given_state(process, k)
    cdef vd shifted = process.part.mu * process.part.V[k] + vsqrt(f) * normal + f * linear
    take_innovation(x, process, k, shifted, slot)
    return shifted


cdef inline void simulation_pass(void* arguments, vd* work, Shape shape) noexcept nogil:
    """Draw the path, and fill each part's `squares`. A noise that `keeps_sign` gets their signed roots."""
    cdef Block* block = <Block*>arguments
    cdef int c, j

    # Local copies, which no store can alias:
    cdef const vd* U = block.effects.mean
    cdef const vd* normals = block.normals
    cdef const vd* centred = block.centred
    cdef const vd* g = block.g
    cdef const vd* levels = block.levels
    cdef const vd* D = block.D
    cdef Process processes[MOST_PROCESSES]
    cdef double process_scale[MOST_PROCESSES]
    cdef Part noises[MOST_NOISES]
    cdef double noise_scale[MOST_NOISES]
    cdef bint with_sign[MOST_NOISES]
    for c in range(shape.processes):
        processes[c] = block.process[c]
        process_scale[c] = 1.0 / processes[c].part.sigma
    for j in range(shape.noises):
        noises[j] = block.noise[j].rows
        noise_scale[j] = 1.0 / noises[j].sigma
        with_sign[j] = keeps_sign(block, block.noise + j)

    cdef vd* x = work
    cdef vd shifted, scaled
    cdef Loadings z
    cdef Py_ssize_t k
    clear(x, shape.r)
    for k in range(block.n):
        for c in range(shape.processes):
            shifted = draw_innovation(processes + c, k, normals[k * shape.processes + c], x, U, c, shape)
            scaled = process_scale[c] * shifted
            processes[c].part.squares[k] = scaled * scaled
        z = Loadings(g[k], levels + k * shape.processes, D + k * shape.q)
        for j in range(shape.noises):
            shifted = centred[k] + noises[j].mu - dot(z.d, U, shape.q)
            for c in range(shape.processes):
                shifted -= level_loading(z, c, shape) * x[level_of(shape, c)]
            scaled = noises[j].h[k] * noise_scale[j] * shifted
            noises[j].squares[k] = scaled if with_sign[j] else scaled * scaled


cdef void impute_given_path(Block* block, Part* rows) noexcept nogil:
    """`squares` holds each row's (Z + mu) / sigma, and follows its response."""
    cdef vd* scaled = rows.squares
    cdef vd deviation, sd
    cdef Py_ssize_t k
    for k in range(block.n):
        if is_censored(block, k):
            deviation = rows.sigma * scaled[k] - rows.mu * rows.V[k]
            sd = rcp(vsqrt(or_one(block.rows[k].precision)))
            scaled[k] += impute(block, rows, k, deviation, sd) * (1.0 / rows.sigma)


cdef void remove_floor(Block* block, Noise* noise) noexcept nogil:
    """A noise with a floor is a sum of two Normals. Draw the one that V scales, and leave its square."""
    cdef Part* rows = &noise.rows
    cdef double skew = rows.mu / rows.sigma
    cdef vd V, share, scaled
    cdef Py_ssize_t k
    fill_normals(&block.rng, block.normals, block.n)
    for k in range(block.n):
        V = rows.V[k]
        share = V / (V + noise.floor)
        scaled = skew * V + share * (rows.squares[k] - skew * V) + vsqrt(share * noise.floor) * block.normals[k]
        rows.squares[k] = scaled * scaled


cdef void update_per_subject(Block* block, int j) noexcept nogil:
    cdef Noise* noise = block.noise + j
    cdef double skew = noise.rows.mu / noise.rows.sigma
    cdef vd count = splat(0.0)
    cdef vd total = splat(0.0)
    cdef Py_ssize_t k
    for k in range(block.n):
        total += noise.rows.squares[k]
        count += noise.rows.h[k]
    noise.shared.squares[0] = total
    update_shared(&noise.shared, &block.rng, count, skew * skew * count)
    refresh(block, block.step_part_count + j)


cdef void update_noise(Block* block, int j) noexcept nogil:
    """Draw the censored responses and the V of noise j.

    On entry its `squares` hold each row's (Z + mu) / sigma, already squared unless it `keeps_sign`.
    """
    cdef Noise* noise = block.noise + j
    cdef vd* squares = noise.rows.squares
    cdef Py_ssize_t k
    if block.setup.censored:
        impute_given_path(block, &noise.rows)
    if noise.floor:
        remove_floor(block, noise)
    elif block.setup.censored:
        for k in range(block.n):
            squares[k] *= squares[k]
    if noise.per_subject:
        update_per_subject(block, j)
    else:
        update_each(&noise.rows, &block.rng)


cdef void gibbs_step(Block* block) noexcept nogil:
    cdef Py_ssize_t count = path_normal_count(block)
    cdef Py_ssize_t for_leap = 0 if block.shape.processes else block.shape.q
    cdef Py_ssize_t k
    cdef int i
    fill_normals(&block.rng, block.normals, count + for_leap)
    if block.noise[0].rows.smoothing:  # antithetic pairs of lanes
        for k in range(count):
            block.normals[k] = mirrored(block.normals[k])
    draw_effects(block)
    if can_leap(block):
        leap_effects(block)
    for_common_shape(simulation_pass, block, block.shape, block.work)

    for i in range(block.shape.processes):
        update_each(&block.process[i].part, &block.rng)
        hold_flat_prior(&block.process[i].part)
    for i in range(block.shape.noises):
        if block.noise[i].family != NORMAL or block.setup.censored:
            update_noise(block, i)
