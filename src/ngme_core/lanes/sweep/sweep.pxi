# Gibbs sweeps with their scores, and the two terms of Louis's identity.
#
# The observed information is -E[d score / d theta] - Var(score), over the posterior of what is sampled. The derivative
# is a forward difference, to points called probes, in which each V moves along its transport.
#
# In a joint model a probe also holds the path's normals. The score that belongs to that movement has the change in
# log S in place of the tilt, so the identity wants the covariance of the two scores. Their difference has the mean
# zero, and its product with the score is counted with the derivative.
#
# Needs: block.pxi, latent.pxi, score.pxi, shared_noise.pxi, likelihood.pxi, gibbs.pxi, event/path.pxi, event/tilt.pxi.


cdef enum:
    RECENT = 8


cdef struct Run:
    const double* theta  # (1 + probes, size): the parameters, then small steps away from them
    int probes
    int burn  # sweeps before the scores count
    int sweeps  # 0 evaluates the score at V as it stands
    int probe_every  # sweeps between probes; 0 for none
    bint with_loglik


cdef struct Saved:
    # One entry of a part, as it was before the probes.
    vd V
    vd drift
    vd h
    vd by_nu  # its `steer`
    vd by_mu


cdef struct Tally:
    vd* score
    vd* total
    vd* recent  # (size, RECENT): scores that are not yet in `square`
    vd* base  # the score before the probes,
    vd* tilt  # and the event's part of it
    vd* square  # (size, size), lower triangle
    vd* change  # (probes, size)
    Saved* saved  # the entries of one part after another


cdef void carve_tally(Tally* tally, Arena* arena, const Block* B, int probes, Py_ssize_t longest) noexcept nogil:
    tally.score = carve(arena, B.layout.size)
    tally.total = carve(arena, B.layout.size)
    tally.recent = carve(arena, RECENT * B.layout.size)
    tally.base, tally.tilt = carve(arena, B.layout.size), carve(arena, B.layout.size)
    tally.square = carve(arena, B.layout.size * B.layout.size)
    tally.change = carve(arena, probes * B.layout.size)
    tally.saved = <Saved*>carve_structs(arena, (2 + (B.shape.count + 1) * even(longest)) * (probes > 0), sizeof(Saved))


cdef void probe_at(Block* B, const Saved* saved, const double* base, const double* theta, bint* moved) noexcept nogil:
    """Go to `theta`, with each V moved from its saved value at `base` along its transport."""
    cdef Part* part
    cdef const Saved* own
    cdef double change, skew
    cdef bint rescaled, moves
    cdef Py_ssize_t k
    cdef vd stretch, steered
    cdef int i
    set_parameters(B, theta, False)
    for i in range(B.part_count):
        part = B.parts[i]
        change = theta[part.at + LOG_NU] - base[part.at + LOG_NU]
        skew = (theta[part.at + MU] - base[part.at + MU]) * part.steered
        rescaled = differs(theta, base, part.at + LOG_RATES, part.rates)
        moves = (part.family != NORMAL and change != 0.0) or skew != 0.0 or rescaled
        if moves or moved[i]:
            for k in range(part.n):
                # The steps are so small that first order is exact enough.
                own = saved + k
                stretch = (part.h[k] - own.h) / or_one(part.h[k]) if rescaled else splat(0.0)
                steered = own.by_nu * (change + stretch) + own.by_mu * (skew + part.mu * stretch)
                stretch = stretch + own.drift * (change + stretch) + steered
                part.V[k] = own.V * vmax(1.0 + stretch, splat(0.5))
            if part.family == NORMAL:
                copy(part.V, part.h, part.n)
            settle(B, part)
        moved[i] = moves
        saved += part.n


cdef void evaluate(Block* B, vd* score) noexcept nogil:
    if B.setup.tilted:
        score_joint(B, score)
    elif sums_noise(B):
        score_summed_noise(B, score)
    else:
        score_given(B, score)


cdef vd probe_path(Block* B, const Tally* tally, const double* base, Saved effects, vd log_S) noexcept nogil:
    """Move the path to the probe, and return how much more log S has changed than the tilt at `base` says."""
    cdef int i, at = B.layout.effects_nu
    cdef vd excess
    B.effects.V = effects.V * (1.0 + effects.drift * (B.theta[at] - base[at]))
    retrace(B)
    excess = B.hazard.path.log_S - log_S
    for i in range(B.layout.size):
        excess = excess - (B.theta[i] - base[i]) * tally.tilt[i]
    return excess


cdef void probe(Block* B, const Run* run, Tally* tally, vd weight) noexcept nogil:
    """Add each probe's change in the score to `tally.change`; `tally.score` is the score here and now."""
    cdef bint moved[MOST_PARTS]
    cdef Saved* saved = tally.saved
    cdef const Part* part
    cdef Py_ssize_t k, at
    cdef int i, j
    cdef Saved effects
    cdef vd excess = splat(0.0), log_S
    cdef Grid* outermost = &B.shared_grid if sums_noise(B) else &B.effects.grid
    for i in range(B.part_count):
        part, moved[i] = B.parts[i], False
        for k in range(part.n):
            saved[k] = Saved(part.V[k], part.drift[k], part.h[k], part.steer[2 * k], part.steer[2 * k + 1])
        saved += part.n
    copy(tally.base, tally.score, B.layout.size)
    if B.setup.tilted:
        trace(B, &B.hazard.path, True)
        copy(tally.tilt, B.hazard.tilt, B.layout.size)
        effects.V, effects.drift, log_S = B.effects.V, B.hazard.effects.drift[0], B.hazard.path.log_S
    outermost.held = True
    for j in range(run.probes):
        probe_at(B, tally.saved, run.theta, run.theta + (j + 1) * B.layout.size, moved)
        if B.setup.tilted:
            excess = probe_path(B, tally, run.theta, effects, log_S)
        evaluate(B, tally.score)
        for i in range(B.layout.size):
            at = j * B.layout.size + i
            tally.change[at] = tally.change[at] + weight * (tally.score[i] - tally.base[i] + excess * tally.base[i])
    probe_at(B, tally.saved, run.theta, run.theta, moved)
    outermost.held = False
    if B.setup.tilted:
        probe_path(B, tally, run.theta, effects, log_S)
    elif run.sweeps:
        factorise(B)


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


cdef inline void take_step(Block* B, bint burning) noexcept nogil:
    if B.setup.tilted:
        joint_step(B, burning)
    else:
        condition_effects(B)
        update_latent(B, burning)


cdef void run_block(Block* B, const Run* run, Tally* tally, vd weight, vd* loglik) noexcept nogil:
    """Leave each lane's mean score in `tally.total`, and add to the tally's weighted means over sweeps."""
    cdef int i, sweep, size = B.layout.size, count = max(run.sweeps, 1)
    cdef int every = min(run.probe_every, count), probed = count // every if every else 0
    clear(tally.total, size)
    if B.setup.event and run.with_loglik:
        loglik[0] = log_mean_S(B, run.burn, count)
        return
    for sweep in range(run.burn):
        if cancelled(B.ticket):
            return
        if not B.setup.tilted:
            factorise(B)
        take_step(B, True)
    for sweep in range(count):
        if cancelled(B.ticket):
            return
        evaluate(B, tally.score)
        if run.with_loglik:
            loglik[0] = B.shared_grid.log_total if sums_noise(B) else log_likelihood(B)
        for i in range(size):
            tally.total[i] = tally.total[i] + tally.score[i] * (1.0 / count)
            tally.recent[RECENT * i + sweep % RECENT] = tally.score[i]
        if run.sweeps and (sweep % RECENT == RECENT - 1 or sweep == count - 1):
            add_squares(tally, size, sweep % RECENT + 1, weight * (1.0 / count))
        if every and run.probes and (sweep + 1) % every == 0:
            probe(B, run, tally, weight * (1.0 / probed))
        if run.sweeps:
            take_step(B, False)


def sweep(
    Packed packed not None, families, bint steered, bint tempered, bint from_jumps, const double[:, ::1] theta,
    const int64_t[::1] subjects, const double[::1] weights, const int64_t[::1] chunks, int64_t[::1] ticket,
    int burn, int sweeps, int probe_every, uint64_t key, state,
    double[:, ::1] scores, double[::1] logliks, double[:, :, ::1] squares, double[:, :, ::1] changes,
):
    """Work through chunks of `subjects` until `ticket` runs out. Any number of threads may call this at once.

    Chunk c is subjects[chunks[c]:chunks[c + 1]], and has its own row of `squares` and `changes`, so no sum
    depends on which thread took it. The chain's `state`, as in `Chains`, is updated in place, and with `from_jumps`
    is first given a jump in every cell. The outputs are `scores` and `logliks` (or None), a row for each of `subjects`,
    and the weighted sums `squares`, of E[s s'] if there are sweeps, and `changes`, of E[s(probe) - s].

    With an event, `logliks` asks for `log_mean_S` alone, and there are no scores.
    """
    if theta.shape[0] < 1:
        raise ValueError("theta must have a row")
    cdef const Arrays* A = &packed.arrays
    cdef Setup setup = setup_of(A, families, theta[0], steered, tempered)
    cdef Py_ssize_t n = subjects.shape[0], pieces = chunks.shape[0] - 1, longest = longest_of(A, subjects)
    cdef Py_ssize_t chunk, start
    cdef int size = A.layout.size, probes = theta.shape[0] - 1, lane, used, i, j
    cdef Run run = Run(&theta[0, 0], probes, burn, sweeps, probe_every, logliks is not None)
    cdef bint mixes = not setup.exact
    cdef Arena arena = Arena(NULL, 0)
    cdef Chains chains
    cdef Block B
    cdef Tally tally
    cdef vd weight, loglik
    cdef unsigned mode
    require(weights, "weights", (n,))
    require(ticket, "ticket", (1,))
    require(scores, "scores", (n, size))
    require(squares, "squares", (pieces, size, size))
    require(changes, "changes", (pieces, probes, size))
    if run.with_loglik:
        setup.tilted = False
        require(logliks, "logliks", (n,))
    if mixes:
        chains = chains_of(A, state, subjects, replicas_needed(setup.tilted, setup.jumps, setup.tempered))
    if np.min(chunks) < 0 or np.max(chunks) > n or min(burn, sweeps, probe_every, ticket[0]) < 0:
        raise ValueError("chunks must lie within subjects, and no count may be negative")
    if setup.exact:
        run.burn = run.sweeps = 0
    for i in range(2):
        carve_block(&B, &arena, A, setup, longest)
        carve_tally(&tally, &arena, &B, probes, longest)
        if i == 0:
            _memory = allocate(&arena)

    B.ticket = &ticket[0]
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
                        # Single-precision draws cross the lanes, so a spare lane must not repeat its subject's stream.
                        seed_lane(&B.rng, lane, key, B.subject[lane] + A.subjects * (lane >= used) * lane)
                        prefetch(latent_of(&B, chains, lane, 0), 256)
                    prefetch_subject(A, B.subject[lane])
                load_rows(&B)
                B.clock = key + B.subject[0] // LANES  # so that a short call has its share of collapsed steps
                set_parameters(&B, run.theta, True)
                if mixes:
                    load_chains(&B, chains, from_jumps)
                else:
                    start_mixing(&B)
                run_block(&B, &run, &tally, weight, &loglik)
                if mixes and burn + sweeps:
                    store_chains(&B, used, chains)
                for lane in range(used):
                    for i in range(size):
                        scores[start + lane, i] = lanes(tally.total + i)[lane]
                    if run.with_loglik:
                        logliks[start + lane] = lanes(&loglik)[lane]
                start += used
            for i in range(size):
                for j in range(i + 1):
                    squares[chunk, i, j] = squares[chunk, j, i] = lane_sum(tally.square[i * size + j])
                for j in range(probes):
                    changes[chunk, j, i] = lane_sum(tally.change[j * size + i])
            chunk = take_ticket(&ticket[0])
        restore_subnormals(mode)
