# Smoothing: a Gibbs chain for the same subject in every lane. Each sweep adds the exact moments given its V.
#
# Half of the lanes start from V = h, and half from a jump in every cell. How far they still disagree is reported, so
# that the caller can give the subject more effort.
#
# Needs: block.pxi, moments.pxi, update_latent (gibbs.pxi), latent.pxi, questions.pxi, mixture.pxi, event/.

# Under an event's tilt the posterior given V is not Normal. A component then takes this share of the path's deviation
# from the mean, and keeps the rest of its variance. The mean is exact, and so is all but (1 - share)² of what the tilt
# does to the variance.
cdef double PATH_SHARE = 0.8

# A chain's burn-in is so many sweeps, and one more for every two steps: it takes longer to find the jumps of a long
# history. A chain that has no collapsed steps, or is known to be slow, gets the longest.
cdef int LEAST_BURN = 8
cdef int MOST_BURN = 120


cdef inline void read_path(
    Block* B, const Asked* asked, vd* windows, Py_ssize_t count, vd* out, vd* work, Shape S
) noexcept nogil:
    """The forward pass on moments. Question j's mean and variance go to out[2 j] and out[2 j + 1]."""
    cdef int c, at, form, m = S.r + S.q
    cdef vd* P = work
    cdef vd* x = P + m * m
    cdef Process own[MOST_PROCESSES]  # local copies, which no store can alias
    cdef Window* window
    cdef Innovation e
    cdef Py_ssize_t k, i, base = B.arrays.first[B.subject[0]]
    cdef Py_ssize_t start = asked.first[B.subject[0]], stop = asked.first[B.subject[0] + 1], j = start, opened = j
    for c in range(S.count):
        own[c] = B.process[c]
    effects_covariance(B, S.q)
    start_moments(B, P, x, S)
    for k in range(B.n):
        for c in range(S.count):
            at, form = level_of(S, c), form_of(S, c)
            take_innovation(&e, own + c, k, P, x, x + m, at, form, m)
            for i in range(j, opened if count else 0):
                carry_covariance(covariance_of(window_at(windows, i % count, m)), &e, own + c, k, at, form, m)
        while count and opened < stop and asked.opens[opened] <= base + k:
            open_window(window_at(windows, opened % count, m), asked.lag, x, P, m)
            opened += 1
        while j < stop and asked.at[j] <= base + k:
            window = window_at(windows, j % count, m) if count else NULL
            read_target(asked, j, x, P, window, m, out + 2 * (j - start), out + 2 * (j - start) + 1)
            j += 1


cdef void read_answers(Block* B, const Asked* asked, vd* windows, Py_ssize_t count, vd* out) noexcept nogil:
    cdef vd work[SMALL_WORK]
    if count == 0 and same_shape(B.shape, simple(1, SHEAR, 1)):
        read_path(B, asked, NULL, 0, out, work, simple(1, SHEAR, 1))
    else:
        read_path(B, asked, windows, count, out, B.work, B.shape)


cdef void record_sweep(Block* B, double share, double* ratios, double* effects) noexcept nogil:
    """Add `share` of this sweep's V / h and mean of U to their posterior means."""
    cdef int i, q = B.shape.q, parts = B.shape.count + 1
    cdef Py_ssize_t k
    for i in range(parts):
        for k in range(B.n):
            ratios[parts * k + i] += share * lane_sum(or_one(B.parts[i].V[k] / or_one(B.parts[i].h[k])))
    for i in range(q):
        effects[i] += share * lane_sum(B.posterior[q * q + i])
    effects[q] += share * lane_sum(B.effects.V)


cdef void start_lanes(Block* B) noexcept nogil:
    """Every replica, in the odd lanes from jumps. The cold replica is left in use and settled."""
    cdef vd odd
    cdef int lane, r
    for lane in range(LANES):
        lanes(&odd)[lane] = lane % 2
    for r in range(B.ladder.count - 1, -1, -1):
        use_replica(B, r)
        start_mixing(B)
        add_jumps(B, odd)
        if B.setup.censored:
            clear(B.excess, B.n)
            centre_rows(B, B.theta)
    settle_all(B)
    if is_tempered(B):
        prepare_heating(B)
    if B.setup.tilted:
        B.effects.V = splat(1.0)
        draw_normals(B)
        resume_path(B)


cdef double sharp_centre(const Mixture* mixture) noexcept nogil:
    """The components' means, weighted by their precisions, so that a heavy tail does not move it."""
    cdef vd total = splat(0.0), placed = total, precision
    cdef Py_ssize_t k
    for k in range(mixture.n):
        precision = rcp(mixture.variance[k] + 1e-100)
        total = total + precision
        placed = placed + precision * mixture.mean[k]
    return lane_sum(placed) / lane_sum(total)


cdef double error_between_lanes(const Mixture* mixture, const Asked* asked, Py_ssize_t j, double noise) noexcept nogil:
    """The Monte Carlo error of the chance to lie below question j's threshold, or else below the mixture's centre.

    It comes from the spread of the lanes' own chances. `noise` is a new measurement's typical variance, and Phi(z) is
    taken as (1 + z / sqrt(z² + 1.3)) / 2, which is within 0.05 of it.
    """
    cdef double threshold = asked.threshold[2 * j + 1 if isnan(asked.threshold[2 * j]) else 2 * j]
    cdef double x = sharp_centre(mixture) if isnan(threshold) else threshold - asked.offset[j]
    cdef double added = asked.with_noise * noise * asked.noise_scale[j] ** 2 + 1e-18
    cdef vd chance = splat(0.0), gap
    cdef Py_ssize_t k
    for k in range(mixture.n):
        gap = x - mixture.mean[k]
        chance = chance + gap / vsqrt(gap * gap + 1.3 * (mixture.variance[k] + added))
    chance = chance * (0.5 / mixture.n)
    gap = chance - lane_sum(chance) / LANES
    return sqrt(lane_sum(gap * gap) / (LANES * (LANES - 1)))


def smooth(
    Questions questions not None, families, const double[::1] theta,
    const int64_t[::1] subjects, int64_t[::1] ticket, int components, int spacing, bint tempered, uint64_t key,
    double[::1] errors, double[:, ::1] ratios, double[:, ::1] effects,
):
    """Answer `questions` given all of each subject's rows, taking subjects until `ticket` runs out.

    There are `spacing` sweeps for each component. `errors` gets each subject's largest `error_between_lanes`.
    Unless they are None, `ratios` (steps, processes + 1) gets the posterior mean of V / h, the noise's last,
    and `effects` (subjects, q + 1) that of U and of its V.
    """
    cdef const Arrays* A = &questions.packed.arrays
    cdef const Asked* asked = &questions.asked
    cdef Setup setup = setup_of(A, families, theta, False, tempered)
    cdef Py_ssize_t longest = longest_of(A, subjects), most_asked = 0, most = 0, i, j, k, subject, count, own
    cdef Py_ssize_t kept = even(max((components + LANES - 1) // LANES, 1))
    cdef bint mixes = setup.jumps or setup.noise != NORMAL or setup.censored or setup.event
    cdef bint record = ratios is not None
    cdef Arena arena = Arena(NULL, 0)
    cdef Block B
    cdef Mixture mixture
    cdef vd* windows
    cdef vd* moments
    cdef unsigned mode
    cdef int lane, sweep, thin, burn
    cdef double error
    require(ticket, "ticket", (1,))
    require(errors, "errors", (A.subjects,))
    if spacing < 1:
        raise ValueError("spacing must be positive")
    if record:
        require(ratios, "ratios", (A.steps, A.shape.count + 1))
        require(effects, "effects", (A.subjects, A.shape.q + 1))
    for i in range(subjects.shape[0]):
        most_asked = max(most_asked, asked.first[subjects[i] + 1] - asked.first[subjects[i]])
        most = max(most, windows_needed(asked, subjects[i]))
    setup.exact = False  # each component has its own draw of V
    # A very long history keeps only every few sweeps, to hold the components in about 256 MB.
    thin = 1 + 16 * LANES * kept * most_asked // (1 << 28)
    kept = even(max(kept // thin, 1))
    thin *= spacing
    for i in range(2):
        carve_block(&B, &arena, A, setup, longest)
        carve_mixture(&mixture, &arena, kept, asked)
        windows = carve(&arena, most * window_size(A.shape.r + A.shape.q))
        moments = carve(&arena, 2 * most_asked * kept)
        if i == 0:
            _memory = allocate(&arena)
    for i in range(B.part_count):
        B.parts[i].smoothing = True
    if spacing > 1:  # a subject that needs more sweeps is slow in just what a collapsed step moves
        B.setup.collapse_every = min(setup.collapse_every, COLLAPSE_OFTEN)
    elif setup.collapse_every == COLLAPSE_SELDOM:  # the burn-in has found the jumps, and each lane has its own
        B.setup.collapse_every *= 2

    with nogil:
        mode = flush_subnormals()
        i = take_ticket(&ticket[0])
        while 0 <= i < subjects.shape[0]:
            subject = subjects[i]
            count, own = windows_needed(asked, subject), asked.first[subject + 1] - asked.first[subject]
            for lane in range(LANES):
                B.subject[lane] = subject
            seed_lanes(&B.rng, key, subject)
            forget_guesses(&mixture, asked)
            load_rows(&B)
            set_parameters(&B, &theta[0], True)
            start_lanes(&B)
            if record:
                memset(&ratios[A.first[subject], 0], 0, B.n * ratios.shape[1] * sizeof(double))
                memset(&effects[subject, 0], 0, effects.shape[1] * sizeof(double))
            burn = min(LEAST_BURN + B.n // 2, MOST_BURN) if setup.collapse_every == COLLAPSE_SELDOM else MOST_BURN
            burn *= spacing
            if asked.with_noise:
                spread_noise(&mixture, &B.rng, B.noise.family, B.noise.nu)
            for sweep in range(-burn * mixes, kept * thin):
                if cancelled(&ticket[0]):
                    break
                if not setup.tilted:
                    factorise(&B)
                    condition_effects(&B)
                if sweep >= 0 and sweep % thin == 0:
                    k = sweep // thin
                    if setup.tilted:
                        shift_towards_path(&B, PATH_SHARE)
                    if record:
                        record_sweep(&B, 1.0 / (kept * LANES), &ratios[A.first[subject], 0], &effects[subject, 0])
                    read_answers(&B, asked, windows, count, moments + 2 * k * own)
                    if setup.shared_noise:
                        mixture.noise_V[k] = B.shared.V[0]
                    if setup.tilted:
                        factorise_given_effects(&B)
                if setup.tilted:
                    joint_step(&B, sweep < 0)
                else:
                    update_latent(&B, sweep < 0)
            errors[subject] = 0.0
            for j in range(own):
                if cancelled(&ticket[0]):
                    break
                for k in range(kept):
                    mixture.weight[k], mixture.mean[k] = splat(1.0), moments[2 * (k * own + j)]
                    mixture.variance[k] = moments[2 * (k * own + j) + 1] * (1.0 - setup.tilted * PATH_SHARE ** 2)
                if mixes:
                    error = error_between_lanes(&mixture, asked, asked.first[subject] + j, core_variance(&B))
                    errors[subject] = max(errors[subject], error)
                summarise(&mixture, asked, asked.first[subject] + j, &B.rng, B.noise.sigma, B.noise.mu,
                          setup.shared_noise)
            i = take_ticket(&ticket[0])
        restore_subnormals(mode)
