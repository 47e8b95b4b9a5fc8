# Smoothing: a Gibbs chain for the same subject in every lane. Each sweep adds the exact moments given its V.


cdef inline void read_path(
    Block* B, const Request* request, vd* slots, Py_ssize_t count, vd* out, Py_ssize_t stride, const int r, const int q
) noexcept nogil:
    """The forward pass on moments. Question j's mean and variance go to out[2 j stride] and a stride later."""
    cdef int m = r + q
    cdef vd* P = B.work
    cdef vd* x = P + m * m
    cdef vd* Pa = x + m
    cdef vd* slot
    cdef const vd* kept
    cdef const vd* b
    cdef Py_ssize_t k, s, base = B.cohort.first[B.subject[0]]
    cdef Py_ssize_t start = request.first[B.subject[0]], stop = request.first[B.subject[0] + 1], j = start, opened = j
    cdef vd f, size
    effects_covariance(B, q)
    start_moments(B, P, x, r, q)
    for k in range(B.n):
        if r:
            kept = B.factor + k * B.stride
            b = &B.move[k].b0
            advance_mean(x, r, B.move + k)
            advance_matrix(P, r, m, B.move + k)
            multiply(Pa, P, kept + GAIN, m, m)
            f = B.process.sigma * B.process.sigma * B.process.V[k] * kept[SHRINK]
            size = B.process.mu * (B.process.V[k] - B.process.h[k]) + f * (kept[PULL] - dot(kept + GAIN, x, m))
            add_innovation(x, b, size, r)
            absorb_innovation(P, Pa, b, f, f + f * f * dot(Pa, kept + GAIN, m), r, m)
            for s in range(j, opened):
                slot = slots + (s % count) * (m + 2)
                advance_mean(slot, r, B.move + k)
                add_innovation(slot, b, -f * dot(kept + GAIN, slot, m), r)
        while count and opened < stop and request.opens[opened] <= base + k:
            open_slot(slots + (opened % count) * (m + 2), x, P, m)
            opened += 1
        while j < stop and request.at[j] <= base + k:
            slot = slots + (j % count) * (m + 2) if count else NULL
            read_target(request, j, x, P, slot, m, out + 2 * (j - start) * stride, out + (2 * (j - start) + 1) * stride)
            j += 1


cdef void record_sweep(Block* B, double share, double* ratios, double* effects) noexcept nogil:
    """Add `share` of this sweep's V / h and mean of U to their posterior means."""
    cdef Py_ssize_t k
    cdef int i
    for k in range(B.n):
        if B.r:
            ratios[2 * k] += share * lane_sum(or_one(B.process.V[k] / or_one(B.process.h[k])))
        ratios[2 * k + 1] += share * lane_sum(B.noise.V[k])
    for i in range(B.q):
        effects[i] += share * lane_sum(B.posterior[B.q * B.q + i])
    effects[B.q] += share * lane_sum(B.effects.V)


def smooth(
    Questions questions not None, codes, const double[::1] theta,
    const int64_t[::1] subjects, int64_t[::1] ticket, int burn, int components, uint64_t key,
    double[:, ::1] ratios, double[:, ::1] effects,
):
    """Answer `questions` given all of each subject's rows, taking subjects until `ticket` runs out.

    Unless they are None, `ratios` (steps, 2) gains the posterior mean of V / h of the process and the noise,
    and `effects` (subjects, q + 1) that of U and of its V.
    """
    cdef const Cohort* cohort = &questions.packed.cohort
    cdef const Request* request = &questions.request
    cdef Model model = model_of(cohort, codes)
    cdef Py_ssize_t longest = longest_of(cohort, subjects), asked = 0, most = 0, i, j, k, subject, count
    cdef Py_ssize_t kept = even(max((components + LANES - 1) // LANES, 1))
    cdef bint mixes = model.process != NORMAL or model.noise != NORMAL
    cdef bint record = ratios is not None
    cdef Arena arena = Arena(NULL, 0)
    cdef Block B
    cdef Mixture mixture
    cdef vd* slots
    cdef vd* moments
    cdef unsigned mode
    cdef int lane, sweep, thin
    require(theta, "theta", (parameter_count(cohort),))
    require(ticket, "ticket", (1,))
    if record:
        require(ratios, "ratios", (cohort.steps, 2))
        require(effects, "effects", (cohort.subjects, cohort.q + 1))
    for i in range(subjects.shape[0]):
        asked = max(asked, request.first[subjects[i] + 1] - request.first[subjects[i]])
        most = max(most, slots_needed(request, subjects[i]))
    model.exact = False  # each component has its own draw of V
    # A very long history keeps only every few sweeps, to hold the components in about 256 MB.
    thin = 1 + 16 * LANES * kept * asked // (1 << 28)
    kept = even(max(kept // thin, 1))
    for i in range(2):
        carve_block(&B, &arena, cohort, model, longest)
        carve_mixture(&mixture, &arena, kept, request.draws)
        slots = carve(&arena, most * (cohort.r + cohort.q + 2))
        moments = carve(&arena, 2 * asked * kept)
        if i == 0:
            _memory = allocate(&arena)

    with nogil:
        mode = flush_subnormals()
        i = take_ticket(&ticket[0])
        while 0 <= i < subjects.shape[0]:
            subject = subjects[i]
            count = slots_needed(request, subject)
            for lane in range(LANES):
                B.subject[lane] = subject
            seed_lanes(&B.rng, key, subject)
            load_rows(&B)
            set_parameters(&B, &theta[0], True)
            start_mixing(&B)
            settle_all(&B)
            if request.with_noise:
                spread_noise(&mixture, &B.rng, B.noise.family, B.noise.nu)
            for sweep in range(-burn * mixes, kept * thin):
                factorise(&B)
                condition_effects(&B)
                if sweep >= 0 and sweep % thin == 0:
                    k = sweep // thin
                    if record:
                        record_sweep(&B, 1.0 / (kept * LANES), &ratios[cohort.first[subject], 0], &effects[subject, 0])
                    if B.r == 2 and B.q == 1:
                        read_path(&B, request, slots, count, moments + k, kept, 2, 1)
                    else:
                        read_path(&B, request, slots, count, moments + k, kept, B.r, B.q)
                    if model.shared_noise:
                        mixture.noise_V[k] = B.shared.V[0]
                update_mixing(&B, sweep < 0)
            for j in range(request.first[subject + 1] - request.first[subject]):
                copy(mixture.mean, moments + 2 * j * kept, kept)
                copy(mixture.variance, moments + (2 * j + 1) * kept, kept)
                for k in range(kept):
                    mixture.weight[k] = splat(1.0)
                summarise(&mixture, request, request.first[subject] + j, &B.rng, B.noise.sigma, B.noise.mu,
                          model.shared_noise)
            i = take_ticket(&ticket[0])
        restore_subnormals(mode)
