# Gibbs sweeps with their scores, and the two terms of Louis's identity.


cdef enum:
    RECENT = 8


cdef struct Plan:
    const double* theta  # (1 + probes, size): the parameters, then small steps away from them
    int probes
    int burn  # sweeps before the scores count
    int sweeps  # 0 evaluates the score at V as it stands
    int probe_every  # sweeps between probes; 0 for none
    bint with_loglik


cdef struct Tally:
    vd* score
    vd* total
    vd* recent  # (size, RECENT): scores that are not yet in `square`
    vd* base
    vd* square  # (size, size), lower triangle
    vd* change  # (probes, size)
    vd* saved  # of each part: V, drift, h and steer


cdef void carve_tally(Tally* tally, Arena* arena, const Block* B, int probes, Py_ssize_t longest) noexcept nogil:
    tally.score = carve(arena, B.size)
    tally.total = carve(arena, B.size)
    tally.recent = carve(arena, RECENT * B.size)
    tally.base = carve(arena, B.size)
    tally.square = carve(arena, B.size * B.size)
    tally.change = carve(arena, probes * B.size)
    tally.saved = carve(arena, 5 * (2 + 2 * even(longest)) if probes else 0)


cdef void probe_at(Block* B, const vd* saved, const double* base, const double* theta, bint* moved) noexcept nogil:
    """Go to `theta`, with each V moved from its saved value at `base` along its transport."""
    cdef int i, at = B.size - SCALARS
    cdef Part* parts[PARTS]
    cdef Part* part
    cdef double change[PARTS]
    cdef double skew[PARTS]
    cdef bint rescaled = theta[at + LOG_KAPPA] != base[at + LOG_KAPPA], moves
    cdef Py_ssize_t k, n
    cdef vd stretch, steered
    list_parts(B, parts)
    change[0] = change[2] = theta[at + NOISE_LOG_NU] - base[at + NOISE_LOG_NU]
    change[1] = theta[at + PROCESS_LOG_NU] - base[at + PROCESS_LOG_NU]
    skew[0] = 0.0
    skew[1] = (theta[at + PROCESS_MU] - base[at + PROCESS_MU]) * B.model.steer_process
    skew[2] = (theta[at + NOISE_MU] - base[at + NOISE_MU]) * B.model.steer_noise
    set_parameters(B, theta, False)
    for i in range(PARTS):
        part = parts[i]
        n = part.n
        moves = (part.family != NORMAL and change[i] != 0.0) or skew[i] != 0.0 or (part == &B.process and rescaled)
        if moves or moved[i]:
            for k in range(n):
                # The steps are so small that first order is exact enough.
                stretch = (part.h[k] - saved[2 * n + k]) / or_one(part.h[k]) if rescaled else splat(0.0)
                steered = saved[3 * n + 2 * k] * (change[i] + stretch)
                steered = steered + saved[3 * n + 2 * k + 1] * (skew[i] + part.mu * stretch)
                stretch = stretch + saved[n + k] * (change[i] + stretch) + steered
                part.V[k] = saved[k] * vmax(1.0 + stretch, splat(0.5))
            if part.family == NORMAL:
                copy(part.V, part.h, n)
            settle(B, part)
        moved[i] = moves
        saved += 5 * n


cdef void evaluate(Block* B, vd* score) noexcept nogil:
    if sums_noise(B):
        score_summed_noise(B, score)
    else:
        score_given(B, score)


cdef void probe(Block* B, const Plan* plan, Tally* tally, vd weight) noexcept nogil:
    """Add each probe's change in the score to `tally.change`; `tally.score` is the score here and now."""
    cdef Part* parts[PARTS]
    cdef bint moved[PARTS]
    cdef vd* saved = tally.saved
    cdef int i, j
    cdef Grid* outermost = &B.shared_grid if sums_noise(B) else &B.effects.grid
    list_parts(B, parts)
    for i in range(PARTS):
        moved[i] = False
        copy(saved, parts[i].V, parts[i].n)
        copy(saved + parts[i].n, parts[i].drift, parts[i].n)
        copy(saved + 2 * parts[i].n, parts[i].h, parts[i].n)
        copy(saved + 3 * parts[i].n, parts[i].steer, 2 * parts[i].n)
        saved += 5 * parts[i].n
    copy(tally.base, tally.score, B.size)
    outermost.held = True
    for j in range(plan.probes):
        probe_at(B, tally.saved, plan.theta, plan.theta + (j + 1) * B.size, moved)
        evaluate(B, tally.score)
        for i in range(B.size):
            tally.change[j * B.size + i] = tally.change[j * B.size + i] + weight * (tally.score[i] - tally.base[i])
    probe_at(B, tally.saved, plan.theta, plan.theta, moved)
    outermost.held = False


cdef void add_squares(Tally* tally, int size, int filled, vd weight) noexcept nogil:
    """Add the first `filled` of the recent scores to `square`. Several at once cost little more than one."""
    cdef int i, j, k
    cdef vd own[RECENT]
    cdef vd* square = tally.square
    cdef const vd* recent = tally.recent
    for i in range(size):
        clear(tally.recent + RECENT * i + filled, RECENT - filled)
        for k in range(RECENT):
            own[k] = weight * recent[RECENT * i + k]
        for j in range(i + 1):
            square[i * size + j] = square[i * size + j] + dot(own, recent + RECENT * j, RECENT)


cdef void run_block(Block* B, const Plan* plan, Tally* tally, vd weight, vd* loglik) noexcept nogil:
    """Leave each lane's mean score in `tally.total`, and add to the tally's weighted means over sweeps."""
    cdef int i, sweep, size = B.size, count = max(plan.sweeps, 1)
    cdef int every = min(plan.probe_every, count), probed = count // every if every else 0
    clear(tally.total, size)
    for sweep in range(plan.burn):
        factorise(B)
        condition_effects(B)
        update_mixing(B, True)
    for sweep in range(count):
        evaluate(B, tally.score)
        if plan.with_loglik:
            loglik[0] = B.shared_grid.log_total if sums_noise(B) else log_likelihood(B)
        for i in range(size):
            tally.total[i] = tally.total[i] + tally.score[i] * (1.0 / count)
            tally.recent[RECENT * i + sweep % RECENT] = tally.score[i]
        if plan.sweeps and (sweep % RECENT == RECENT - 1 or sweep == count - 1):
            add_squares(tally, size, sweep % RECENT + 1, weight * (1.0 / count))
        if every and plan.probes and (sweep + 1) % every == 0:
            probe(B, plan, tally, weight * (1.0 / probed))
            if plan.sweeps:
                factorise(B)
        if plan.sweeps:
            condition_effects(B)
            update_mixing(B, False)


def sweep(
    Packed packed not None, codes, const double[:, ::1] theta,
    const int64_t[::1] subjects, const double[::1] weights, const int64_t[::1] chunks, int64_t[::1] ticket,
    int burn, int sweeps, int probe_every, uint64_t key, double[:, ::1] ratios, double[:, ::1] carried,
    double[:, ::1] scores, double[::1] logliks, double[:, :, ::1] squares, double[:, :, ::1] changes,
):
    """Work through chunks of `subjects` until `ticket` runs out. Any number of threads may call this at once.

    Chunk c is subjects[chunks[c]:chunks[c + 1]], and has its own row of `squares` and `changes`, so no sum
    depends on which thread took it. The chain's state, `ratios` and `carried`, is updated in place. The
    outputs are `scores` and `logliks` (or None), a row for each of `subjects`, and the weighted sums
    `squares`, of E[s s'] if there are sweeps, and `changes`, of E[s(probe) - s].
    """
    cdef const Cohort* cohort = &packed.cohort
    cdef Model model = model_of(cohort, codes)
    cdef Py_ssize_t n = subjects.shape[0], pieces = chunks.shape[0] - 1, longest = longest_of(cohort, subjects)
    cdef Py_ssize_t chunk, start
    cdef int size = parameter_count(cohort), probes = theta.shape[0] - 1, lane, used, i, j
    cdef Plan plan = Plan(&theta[0, 0], probes, burn, sweeps, probe_every, logliks is not None)
    cdef bint mixes = not model.exact
    cdef Arena arena = Arena(NULL, 0)
    cdef Block B
    cdef Tally tally
    cdef vd weight, loglik
    cdef unsigned mode
    require(theta, "theta", (max(probes, 0) + 1, size))
    require(weights, "weights", (n,))
    require(ticket, "ticket", (1,))
    require(scores, "scores", (n, size))
    require(squares, "squares", (pieces, size, size))
    require(changes, "changes", (pieces, probes, size))
    if mixes:
        require(ratios, "ratios", (cohort.steps, 2))
        require(carried, "carried", (cohort.subjects, CARRIED))
    if plan.with_loglik:
        require(logliks, "logliks", (n,))
    if np.min(chunks) < 0 or np.max(chunks) > n or min(burn, sweeps, probe_every, ticket[0]) < 0:
        raise ValueError("chunks must lie within subjects, and no count may be negative")
    if model.exact:
        plan.burn = plan.sweeps = 0
    for i in range(2):
        carve_block(&B, &arena, cohort, model, longest)
        carve_tally(&tally, &arena, &B, probes, longest)
        if i == 0:
            _memory = allocate(&arena)

    with nogil:
        mode = flush_subnormals()
        chunk = take_ticket(&ticket[0])
        while chunk < pieces:
            clear(tally.square, size * size)
            clear(tally.change, probes * size)
            start = chunks[chunk]
            while start < chunks[chunk + 1]:
                used = min(LANES, chunks[chunk + 1] - start)
                for lane in range(LANES):
                    B.subject[lane] = subjects[start + min(lane, used - 1)]
                    lanes(&weight)[lane] = weights[start + lane] if lane < used else 0.0
                    if mixes:
                        seed_lane(&B.rng, lane, key, B.subject[lane])
                        prefetch(&ratios[cohort.first[B.subject[lane]], 0], 256)
                    prefetch_subject(cohort, B.subject[lane])
                load_rows(&B)
                B.clock = key + B.subject[0] // LANES  # so that a short call has its share of collapsed steps
                set_parameters(&B, plan.theta, True)
                start_mixing(&B)
                if mixes:
                    load_mixing(&B, &ratios[0, 0], &carried[0, 0], plan.theta)
                run_block(&B, &plan, &tally, weight, &loglik)
                if mixes and burn + sweeps:
                    store_mixing(&B, used, &ratios[0, 0], &carried[0, 0], plan.theta)
                for lane in range(used):
                    for i in range(size):
                        scores[start + lane, i] = lanes(tally.total + i)[lane]
                    if plan.with_loglik:
                        logliks[start + lane] = lanes(&loglik)[lane]
                start += used
            for i in range(size):
                for j in range(i + 1):
                    squares[chunk, i, j] = squares[chunk, j, i] = lane_sum(tally.square[i * size + j])
                for j in range(probes):
                    changes[chunk, j, i] = lane_sum(tally.change[j * size + i])
            chunk = take_ticket(&ticket[0])
        restore_subnormals(mode)


def transport_of(int family, double nu, const double[::1] h, const double[::1] V):
    """(2, n): d log V / d log nu along the transport, and the rest of the score for log nu."""
    cdef Py_ssize_t n = h.shape[0], count = even((n + LANES - 1) // LANES), k
    cdef double[:, ::1] out = np.empty((2, n))
    cdef Arena arena = Arena(NULL, 0)
    cdef Part part
    require(V, "V", (n,))
    carve_part(&part, &arena, family, count)
    _memory = allocate(&arena)
    carve_part(&part, &arena, family, count)
    part.nu = nu
    for k in range(n):
        lanes(part.h)[k] = h[k]
        lanes(part.V)[k] = V[k]
    transport(&part)
    for k in range(n):
        out[0, k] = lanes(part.drift)[k]
        out[1, k] = lanes(part.rest)[k]
    return np.asarray(out)
