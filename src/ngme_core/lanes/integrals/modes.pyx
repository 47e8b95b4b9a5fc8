"""Finding the peaks of an integrand by Newton's method. They only place the nodes, so they need not be exact.

Log-concave rows leave one peak, or with a heavy-tailed prior two that no deep valley parts. Heavy-tailed noise can have
a far one for each outlier, at which that row is right and others are wrong.
"""

from libc.math cimport fabs, log, sqrt

from ngme_core.lanes.integrals.integrand cimport (
    MOST_EFFECTS, TRIALS, Integrand, RowTerms, radial_prior, terms_at_signal,
)
from ngme_core.lanes.integrals.tables cimport Entry, Table
from ngme_core.lanes.vectors.simd cimport TINY, lanes, splat, vd

cdef double DIFFERENCE = 1e-4  # the step over which a slope's change gives a curvature
cdef double CLOSE = 0.02  # the squared length of a step, in the peak's standard deviations, that ends a climb
cdef int MOST_TRIES = 200  # of one climb
cdef double SHRINKAGE = 0.3  # of a step that fails
cdef double LEAST_RADIAL_SHARE = 1e-3  # of the prior's curvature across the radius, for that along it
cdef double LEAST_PIVOT_SHARE = 1e-14  # of a curvature's diagonal, below which its pivot is rounding

cdef double OUTLIER = 8.0  # widths of the noise's core, beyond which a row may have its own peak
cdef int MOST_STARTS = 8  # from outliers
cdef double APART = 10.0  # standard deviations. Peaks that are closer share one lattice.
cdef double NEGLIGIBLE = 14.0  # a peak whose log mass is so far below another's needs no lattice


cdef void solve_lower(const Mode* mode, double* x, int q) noexcept nogil:
    """x <- C⁻¹ x."""
    cdef int i, j
    for i in range(q):
        for j in range(i):
            x[i] -= mode.cholesky[i][j] * x[j]
        x[i] /= mode.cholesky[i][i]


cdef void solve_transposed(const Mode* mode, double* x, int q) noexcept nogil:
    """x <- C'⁻¹ x."""
    cdef int i, j
    for i in range(q - 1, -1, -1):
        for j in range(i + 1, q):
            x[i] -= mode.cholesky[j][i] * x[j]
        x[i] /= mode.cholesky[i][i]


cdef void factorise(Mode* mode, int q) noexcept nogil:
    """Turn the lower triangle of the curvature into its Cholesky factor."""
    cdef double entry
    cdef int i, j, k
    for i in range(q):
        for j in range(i + 1):
            entry = mode.cholesky[i][j]
            for k in range(j):
                entry -= mode.cholesky[i][k] * mode.cholesky[j][k]
            if i == j:
                mode.cholesky[i][i] = sqrt(max(entry, LEAST_PIVOT_SHARE * mode.cholesky[i][i] + TINY))
            else:
                mode.cholesky[i][j] = entry / mode.cholesky[j][j]


cdef inline double dot(const double* a, const double* b, int q) noexcept nogil:
    cdef double total = 0.0
    cdef int i
    for i in range(q):
        total += a[i] * b[i]
    return total


cdef inline vd with_neighbour(double x) noexcept nogil:
    """x in the first lane, and x + DIFFERENCE in the second."""
    cdef vd pair = splat(x)
    lanes(&pair)[1] += DIFFERENCE
    return pair


cdef inline double size_of_curvature(vd slopes) noexcept nogil:
    """From the slopes at such a pair. Its size keeps Newton's step uphill where the function is convex."""
    return fabs(lanes(&slopes)[1] - lanes(&slopes)[0]) / DIFFERENCE


cdef void survey_prior(Mode* mode, const Integrand* integrand) noexcept nogil:
    cdef int q = integrand.q
    cdef double radius = max(sqrt(dot(mode.x, mode.x, q)), DIFFERENCE)
    cdef vd radii = with_neighbour(radius)
    cdef Entry prior = radial_prior(integrand, radii * radii, False)
    cdef double across = -lanes(&prior.slope)[0] / radius
    cdef double along = max(size_of_curvature(prior.slope), LEAST_RADIAL_SHARE * across)
    cdef int i, j
    mode.height = lanes(&prior.value)[0] + dot(integrand.skew, mode.x, q)
    for i in range(q):
        mode.gradient[i] = integrand.skew[i] - across * mode.x[i]
        for j in range(i + 1):
            mode.cholesky[i][j] = (along - across) * mode.x[i] * mode.x[j] / (radius * radius)
        mode.cholesky[i][i] += across


cdef void survey(Mode* mode, const Integrand* integrand, double* curvatures) noexcept nogil:
    """Fill the rest of `mode` from its x, and the rows' `curvatures`."""
    cdef int q = integrand.q
    cdef const double* a
    cdef RowTerms terms
    cdef vd slopes
    cdef Py_ssize_t row
    cdef int i, j
    survey_prior(mode, integrand)
    for row in range(integrand.rows):
        a = integrand.loadings + row * q
        terms = terms_at_signal(integrand, row, with_neighbour(dot(a, mode.x, q)), False)
        slopes = -terms.by_low - terms.by_high
        curvatures[row] = size_of_curvature(slopes)
        mode.height += lanes(&terms.value)[0]
        for i in range(q):
            mode.gradient[i] += lanes(&slopes)[0] * a[i]
            for j in range(i + 1):
                mode.cholesky[i][j] += curvatures[row] * a[i] * a[j]
    factorise(mode, q)


cdef void climb(Mode* mode, const Integrand* integrand, double* curvatures) noexcept nogil:
    """From the mode's x."""
    cdef int q = integrand.q
    cdef double share = 1.0
    cdef double step[MOST_EFFECTS]
    cdef Mode trial
    cdef int i, _
    survey(mode, integrand, curvatures)
    for _ in range(MOST_TRIES):
        for i in range(q):
            step[i] = share * mode.gradient[i]
        solve_lower(mode, step, q)
        if not dot(step, step, q) > CLOSE * share:
            break
        solve_transposed(mode, step, q)
        for i in range(q):
            trial.x[i] = mode.x[i] + step[i]
        survey(&trial, integrand, curvatures)
        if trial.height >= mode.height:
            mode[0] = trial
            share = 1.0
        else:
            share *= SHRINKAGE
    if share < 1.0:  # the curvatures are those of a step that failed
        survey(mode, integrand, curvatures)


cdef double log_mass(const Mode* mode, int q) noexcept nogil:
    """By Laplace's method, less a constant."""
    cdef double total = mode.height
    cdef int i
    for i in range(q):
        total -= log(mode.cholesky[i][i])
    return total


cdef double squared_distance(const Mode* mode, const double* x, int q) noexcept nogil:
    """In the mode's standard deviations."""
    cdef double total = 0.0
    cdef double along
    cdef int i, j
    for j in range(q):
        along = 0.0
        for i in range(j, q):
            along += mode.cholesky[i][j] * (x[i] - mode.x[i])
        total += along * along
    return total


cdef void consider(Modes* modes, const Mode* new, int q) noexcept nogil:
    """Add a peak that is apart from the others, or let it replace a lesser one. They stay in order of their mass."""
    cdef int place = min(modes.count, MOST_MODES - 1)
    cdef const Mode* old
    cdef int i
    for i in range(modes.count):
        old = modes.mode + i
        if max(squared_distance(old, new.x, q), squared_distance(new, old.x, q)) < APART * APART:
            place = i
            break
    if place == modes.count:
        modes.count += 1
    elif not log_mass(new, q) > log_mass(modes.mode + place, q):
        return
    while place > 0 and log_mass(new, q) > log_mass(modes.mode + place - 1, q):
        modes.mode[place] = modes.mode[place - 1]
        place -= 1
    modes.mode[place] = new[0]


cdef double distance_to_row(const Integrand* integrand, Py_ssize_t row, const double* x) noexcept nogil:
    """By how much the row's signal at x would have to rise to reach it."""
    cdef double signal = dot(integrand.loadings + row * integrand.q, x, integrand.q)
    cdef double to_low = integrand.ends[2 * row] - signal
    cdef double to_high = integrand.ends[2 * row + 1] - signal
    if integrand.kind[row] == TRIALS:
        return max(to_low, 0.0) if integrand.counts[2 * row + 1] > 0 else min(to_low, 0.0)
    return max(to_low, 0.0) + min(to_high, 0.0)


cdef bint is_outlier(const Modes* modes, const Integrand* integrand, Py_ssize_t row) noexcept nogil:
    """At every peak so far."""
    cdef const Table* noise = &integrand.density
    cdef int i
    for i in range(modes.count):
        if not fabs(distance_to_row(integrand, row, modes.mode[i].x)) * noise.inverse_width > OUTLIER:
            return False
    return True


cdef void climb_from_outliers(Modes* modes, const Integrand* integrand) noexcept nogil:
    """Each climb starts at the point nearest to the main peak at which its outlier fits."""
    cdef int q = integrand.q
    cdef int starts = 0
    cdef double direction[MOST_EFFECTS]
    cdef double variance, distance
    cdef Mode new
    cdef Py_ssize_t row
    cdef int i
    for row in range(integrand.rows):
        if starts == MOST_STARTS or not is_outlier(modes, integrand, row):
            continue
        for i in range(q):
            direction[i] = integrand.loadings[row * q + i]
        solve_lower(modes.mode, direction, q)
        variance = dot(direction, direction, q)
        if not variance > 0:
            continue
        solve_transposed(modes.mode, direction, q)
        distance = distance_to_row(integrand, row, modes.mode[0].x)
        for i in range(q):
            new.x[i] = modes.mode[0].x[i] + direction[i] * distance / variance
        climb(&new, integrand, modes.curvatures)
        consider(modes, &new, q)
        starts += 1
    while log_mass(modes.mode + modes.count - 1, q) < log_mass(modes.mode, q) - NEGLIGIBLE:
        modes.count -= 1
    if starts:
        survey(modes.mode, integrand, modes.curvatures)


cdef void find_modes(Modes* modes, const Integrand* integrand) noexcept nogil:
    cdef int i
    modes.count = 1
    for i in range(integrand.q):
        modes.mode[0].x[i] = integrand.skew[i]  # where the effects are zero
    climb(modes.mode, integrand, modes.curvatures)
    if integrand.density.cubics != NULL:
        climb_from_outliers(modes, integrand)


cdef void move_of_mode(const Modes* modes, const Integrand* old, const Integrand* new, double* move) noexcept nogil:
    """How far the main peak moves when the rows change a little, by weighted least squares."""
    cdef int q = old.q
    cdef const Mode* mode = &modes.mode[0]
    cdef double change
    cdef Py_ssize_t row
    cdef int i
    for i in range(q):
        move[i] = 0.0
    for row in range(old.rows):
        change = 0.5 * (new.ends[2 * row] + new.ends[2 * row + 1] - old.ends[2 * row] - old.ends[2 * row + 1])
        change -= dot(new.loadings + row * q, mode.x, q) - dot(old.loadings + row * q, mode.x, q)
        for i in range(q):
            move[i] += modes.curvatures[row] * change * old.loadings[row * q + i]
    solve_lower(mode, move, q)
    solve_transposed(mode, move, q)
