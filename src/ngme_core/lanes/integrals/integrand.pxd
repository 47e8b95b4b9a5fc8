# The integrand, in standard units: p(x) times the likelihood of each row, for the q standardised effects x.
#
# A row has two ends and the loadings a. With r = low - a'x, the noise's density f and its distribution F, it gives
#
#     EXACT     f(r)
#     TRIALS    F(r)^below (1 - F(r))^above
#     INTERVAL  F(high - a'x) - F(r)
#     POISSON   exp(-above r - e^-r)
#
# F is kept as its log odds G, which has the digits of both tails. The prior is log p(x) = skew'x + R(|x|).

from libc.math cimport M_PI, log
from libc.stdint cimport int64_t

from ngme_core.lanes.integrals.tables cimport Entry, Table, look_up
from ngme_core.lanes.vectors.simd cimport TINY, if_positive, rcp, splat, vabs, vd, vexp, vlog, vmax, vmin, vsqrt

cdef enum:
    MOST_EFFECTS = 3
    LARGEST_LOG_MEAN = 500  # of a count, so that a sum of means stays finite

cdef enum:
    EXACT, TRIALS, INTERVAL, POISSON


cdef struct Integrand:
    # One subject, at one value of the parameters.
    int q
    Py_ssize_t rows
    const int64_t* kind  # (rows)
    const double* ends  # (rows, 2): low and high
    const double* counts  # (rows, 2): below and above
    const double* loadings  # (rows, q)
    const double* skew  # (q)
    Table prior  # R, its derivative in log nu, and E[V | x]. Without a table it is Normal.
    Table density  # log f, and its derivatives in log nu and the skew. Without a table it is Normal.
    Table odds  # G, likewise. Without a table it is logistic.


cdef struct RowTerms:
    # The log of a row's likelihood, and its derivatives.
    vd value
    vd by_low
    vd by_high
    vd by_shape  # log nu; or for logistic trials, `below`
    vd by_skew


cdef struct Tails:
    vd below
    vd above
    vd log_below
    vd log_above


cdef inline Tails tails_of(vd log_odds) noexcept nogil:
    cdef vd smaller_odds = vexp(-vabs(log_odds))
    cdef vd total = 1.0 + smaller_odds
    cdef vd larger = rcp(total)
    cdef vd smaller = smaller_odds * larger
    cdef vd rounded_off = smaller_odds - (total - 1.0)  # which a large dispersion would multiply
    cdef vd log_larger = -vlog(total) - rounded_off * larger
    return Tails(
        below=if_positive(log_odds, larger, smaller),
        above=if_positive(log_odds, smaller, larger),
        log_below=log_larger + vmin(log_odds, splat(0.0)),
        log_above=log_larger + vmin(-log_odds, splat(0.0)),
    )


cdef inline Entry log_odds_at(const Integrand* integrand, vd r, bint with_shape) noexcept nogil:
    if integrand.odds.cubics == NULL:
        return Entry(value=r, slope=splat(1.0), first=splat(0.0), second=splat(0.0))
    return look_up(&integrand.odds, r, with_shape)


cdef inline void exact_terms(RowTerms* terms, const Integrand* integrand, vd r, bint with_shape) noexcept nogil:
    if integrand.density.cubics == NULL:
        terms.value = -0.5 * (r * r + log(2.0 * M_PI))
        terms.by_low = -r
        return
    cdef Entry density = look_up(&integrand.density, r, with_shape)
    terms.value = density.value
    terms.by_low = density.slope
    if with_shape:
        terms.by_shape = density.first
        terms.by_skew = density.second


cdef inline void trials_terms(
    RowTerms* terms, const Integrand* integrand, vd r, const double* counts, bint with_shape
) noexcept nogil:
    cdef Entry odds = log_odds_at(integrand, r, with_shape)
    cdef Tails tails = tails_of(odds.value)
    cdef vd by_odds = counts[0] * tails.above - counts[1] * tails.below
    terms.value = counts[0] * tails.log_below + counts[1] * tails.log_above
    terms.by_low = by_odds * odds.slope
    if with_shape and integrand.odds.cubics == NULL:
        terms.by_shape = tails.log_below
    elif with_shape:
        terms.by_shape = by_odds * odds.first
        terms.by_skew = by_odds * odds.second


cdef inline void interval_terms(
    RowTerms* terms, const Integrand* integrand, vd low, vd high, bint with_shape
) noexcept nogil:
    """F(high) - F(low) = F(high) (1 - F(low)) (1 - exp(G(low) - G(high)))."""
    cdef Entry low_odds = log_odds_at(integrand, low, with_shape)
    cdef Entry high_odds = log_odds_at(integrand, high, with_shape)
    cdef Tails at_low = tails_of(low_odds.value)
    cdef Tails at_high = tails_of(high_odds.value)
    cdef vd odds_ratio = vexp(low_odds.value - high_odds.value)
    cdef vd gap = vmax(1.0 - odds_ratio, splat(TINY))
    cdef vd through_gap = odds_ratio / gap
    cdef vd by_low_odds = -at_low.below - through_gap
    cdef vd by_high_odds = at_high.above + through_gap
    terms.value = at_high.log_below + at_low.log_above + vlog(gap)
    terms.by_low = by_low_odds * low_odds.slope
    terms.by_high = by_high_odds * high_odds.slope
    if with_shape:
        terms.by_shape = by_low_odds * low_odds.first + by_high_odds * high_odds.first
        terms.by_skew = by_low_odds * low_odds.second + by_high_odds * high_odds.second


cdef inline RowTerms row_terms(const Integrand* integrand, Py_ssize_t j, const vd* x, bint with_shape) noexcept nogil:
    """Those of row j, with one x (q) in each lane."""
    cdef vd signal = splat(0.0)
    cdef int i
    for i in range(integrand.q):
        signal += integrand.loadings[j * integrand.q + i] * x[i]
    return terms_at_signal(integrand, j, signal, with_shape)


cdef inline RowTerms terms_at_signal(
    const Integrand* integrand, Py_ssize_t j, vd signal, bint with_shape
) noexcept nogil:
    cdef vd zero = splat(0.0)
    cdef RowTerms terms = RowTerms(zero, zero, zero, zero, zero)
    cdef const double* counts = integrand.counts + 2 * j
    cdef vd r = integrand.ends[2 * j] - signal
    cdef vd mean
    if integrand.kind[j] == TRIALS:
        trials_terms(&terms, integrand, r, counts, with_shape)
    elif integrand.kind[j] == EXACT:
        exact_terms(&terms, integrand, r, with_shape)
    elif integrand.kind[j] == INTERVAL:
        interval_terms(&terms, integrand, r, integrand.ends[2 * j + 1] - signal, with_shape)
    else:
        mean = vexp(vmin(-r, splat(LARGEST_LOG_MEAN)))
        terms.value = -counts[1] * r - mean
        terms.by_low = mean - counts[1]
    return terms


cdef inline Entry radial_prior(const Integrand* integrand, vd squared_radius, bint with_companions) noexcept nogil:
    """R and its companions."""
    if integrand.prior.cubics != NULL:
        return look_up(&integrand.prior, vsqrt(squared_radius), with_companions)
    cdef vd value = -0.5 * (squared_radius + integrand.q * log(2.0 * M_PI))
    return Entry(value=value, slope=-vsqrt(squared_radius), first=splat(0.0), second=splat(1.0))


cdef inline Entry log_prior(const Integrand* integrand, const vd* x, bint with_companions) noexcept nogil:
    """log p(x), with the companions of R."""
    cdef vd squared_radius = splat(0.0)
    cdef vd along_skew = splat(0.0)
    cdef int i
    for i in range(integrand.q):
        squared_radius += x[i] * x[i]
        along_skew += integrand.skew[i] * x[i]
    cdef Entry entry = radial_prior(integrand, squared_radius, with_companions)
    entry.value += along_skew
    return entry
