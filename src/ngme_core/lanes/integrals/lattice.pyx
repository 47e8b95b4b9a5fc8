"""Nodes for the trapezoidal rule about each peak, chosen by their measured error.

Along each of a peak's axes the nodes lie at BEND sinh(t / BEND) standard deviations, for equally spaced t. So they are
even in its core, and reach a long tail in few steps. The rule has two errors, which both show in its terms along
an axis:

- The mass beyond the lattice. An end moves out until it holds next to none.
- Aliasing, which is the integrand's Fourier coefficient at the frequency 2 pi a step. The `roughness` is that at
  0.8 pi, which the nodes can still resolve. A smooth function's coefficients fall at least geometrically, so the error
  is about the roughness to the power 2.5. The step shrinks until the roughness is small.

Several peaks share the integrand by smooth weights that add up to 1, and each has its own lattice.
"""

from libc.math cimport M_PI, ceil, cos, exp, hypot, log, sin, sqrt

from ngme_core.lanes.integrals.integrand cimport MOST_EFFECTS, Integrand, log_prior, row_terms
from ngme_core.lanes.integrals.modes cimport MOST_MODES, Mode, Modes, solve_transposed
from ngme_core.lanes.vectors.arena cimport Arena, reserve
from ngme_core.lanes.vectors.simd cimport (
    LANES, LOG_ZERO, lane_max, lane_sum, pieces_of, rcp, splat, vd, vexp, vlog, vmax,
)

cdef double BEND = 3.0
cdef double FIRST_REACH = 4.5  # in t, which is 6.4 standard deviations
cdef double FURTHEST = 100.0  # in t, which is 1e14 of them
cdef double GROWTH = 1.5  # of an end that holds too much mass
cdef double MOST_AT_END = 1e-7  # of the mass
cdef double LEAST_KEPT = 1e-12  # of the largest term. A node with less is dropped.
cdef int MOST_ROUNDS = 30
cdef double ROUNDING = 1e-6  # of a step, so that an end which lies on a node adds no other

cdef enum:
    PERIOD = 5  # steps, after which the wave repeats

cdef double FREQUENCY = 4.0 * M_PI / PERIOD
cdef double[PERIOD] COSINES = [cos(FREQUENCY * place) for place in range(PERIOD)]
cdef double[PERIOD] SINES = [sin(FREQUENCY * place) for place in range(PERIOD)]
cdef double STEP_MARGIN = 0.9  # on the step that should just pass
cdef double MOST_SHRINKAGE = 0.4  # of a step in one round


cdef struct Axis:
    double low  # the t of the first node
    double high  # which the last node reaches
    double step
    double direction[MOST_EFFECTS]  # one standard deviation, in x


cdef struct Lattice:
    int q
    int mode  # about which it lies
    Py_ssize_t start  # its first place among the nodes, which starts a vector
    Axis axis[MOST_EFFECTS]
    double log_largest  # of its terms
    double total  # of its terms, over the largest
    double error


cdef inline int count_of(const Axis* axis) noexcept nogil:
    return 1 + <int>ceil((axis.high - axis.low) / axis.step - ROUNDING)


cdef Py_ssize_t size_of(const Lattice* lattice) noexcept nogil:
    cdef Py_ssize_t size = 1
    cdef int i
    for i in range(lattice.q):
        size *= count_of(lattice.axis + i)
    return size


cdef void reserve_nodes(Nodes* nodes, Arena* arena, Accuracy accuracy) noexcept nogil:
    cdef Py_ssize_t vectors = MOST_MODES * pieces_of(accuracy.most_nodes, LANES)
    cdef int i
    nodes.log_weight = <double*>reserve(arena, vectors)
    nodes.term = <double*>reserve(arena, vectors)
    for i in range(MOST_EFFECTS):
        nodes.x[i] = <double*>reserve(arena, vectors)
        nodes.offset[i] = <double*>reserve(arena, MOST_ON_AXIS // LANES)
        nodes.log_spacing[i] = <double*>reserve(arena, MOST_ON_AXIS // LANES)
        nodes.mass[i] = <double*>reserve(arena, MOST_ON_AXIS // LANES)


cdef Lattice first_lattice(const Modes* modes, int number, int q, Py_ssize_t start, Accuracy accuracy) noexcept nogil:
    """One that would just do for a Normal peak, whose roughness is exp(-(FREQUENCY / step)² / 2)."""
    cdef Lattice lattice
    cdef Axis* axis
    cdef int i, j
    lattice.q = q
    lattice.mode = number
    lattice.start = start
    for i in range(q):
        axis = lattice.axis + i
        axis.low = -FIRST_REACH
        axis.high = FIRST_REACH
        axis.step = STEP_MARGIN * FREQUENCY / sqrt(-2.0 * log(accuracy.roughness))
        for j in range(q):
            axis.direction[j] = i == j
        solve_transposed(modes.mode + number, axis.direction, q)
    return lattice


cdef bint coarsen_to_fit(Lattice* lattice, Accuracy accuracy, int first_axis) noexcept nogil:
    """Widen the steps from this axis on until there is room for the nodes. Return whether that was needed."""
    cdef bint was_too_large = False
    cdef int i
    for i in range(first_axis, lattice.q):
        while count_of(lattice.axis + i) > MOST_ON_AXIS:
            lattice.axis[i].step /= STEP_MARGIN
            was_too_large = True
    while size_of(lattice) > accuracy.most_nodes:
        for i in range(first_axis, lattice.q):
            lattice.axis[i].step /= STEP_MARGIN
        was_too_large = True
    return was_too_large


cdef void space_axis(Nodes* nodes, const Axis* axis, int i) noexcept nogil:
    """Fill the offsets and the spacings of axis i."""
    cdef vd places, growth
    cdef int k
    for k in range(LANES):
        (<double*>&places)[k] = k
    for k in range(pieces_of(count_of(axis), LANES)):
        growth = vexp((axis.low + axis.step * (places + <double>(k * LANES))) * (1.0 / BEND))
        (<vd*>nodes.offset[i])[k] = (0.5 * BEND) * (growth - rcp(growth))
        (<vd*>nodes.log_spacing[i])[k] = vlog((0.5 * axis.step) * (growth + rcp(growth)))


cdef Py_ssize_t fill_last_vector(Nodes* nodes, Py_ssize_t stop, int q) noexcept nogil:
    """Repeat the last node with no weight, and return the new end."""
    cdef int i
    while stop % LANES:
        for i in range(q):
            nodes.x[i][stop] = nodes.x[i][stop - 1]
        nodes.log_weight[stop] = LOG_ZERO
        stop += 1
    return stop


cdef Py_ssize_t lay_nodes(Nodes* nodes, const Lattice* lattice, const Mode* mode) noexcept nogil:
    """Fill x and the weights, with the first axis changing fastest. Return where the last vector ends."""
    cdef int q = lattice.q
    cdef Py_ssize_t start = lattice.start
    cdef Py_ssize_t done = 1  # nodes that the axes so far make
    cdef Py_ssize_t k, target
    cdef double offset
    cdef int i, j, place
    nodes.log_weight[start] = 0.0
    for i in range(q):
        nodes.x[i][start] = mode.x[i]
        nodes.log_weight[start] -= log(mode.cholesky[i][i])
    for i in range(q):
        space_axis(nodes, lattice.axis + i, i)
        for place in range(count_of(lattice.axis + i) - 1, -1, -1):  # the first place overwrites what the others copy
            target = start + place * done
            offset = nodes.offset[i][place]
            for k in range(done):
                nodes.log_weight[target + k] = nodes.log_weight[start + k] + nodes.log_spacing[i][place]
                for j in range(q):
                    nodes.x[j][target + k] = nodes.x[j][start + k] + offset * lattice.axis[i].direction[j]
        done *= count_of(lattice.axis + i)
    return fill_last_vector(nodes, start + done, q)


cdef vd log_share(const Modes* modes, int number, const vd* x, int q) noexcept nogil:
    """The log of one peak's share of the integrand. It is in proportion to (1 + distance²)⁻³."""
    cdef vd total = splat(0.0)
    cdef vd own = total
    cdef vd spread, along, nearness
    cdef const Mode* mode
    cdef int m, i, j
    for m in range(modes.count):
        mode = modes.mode + m
        spread = splat(1.0)
        for j in range(q):
            along = splat(0.0)
            for i in range(j, q):
                along += mode.cholesky[i][j] * (x[i] - mode.x[i])
            spread += along * along
        nearness = rcp(spread * spread * spread)
        total += nearness
        if m == number:
            own = nearness
    return vlog(own / total)


cdef void evaluate(Nodes* nodes, Lattice* lattice, const Integrand* integrand, const Modes* modes) noexcept nogil:
    """Lay the nodes, and fill their terms and the total."""
    cdef Py_ssize_t stop = lay_nodes(nodes, lattice, modes.mode + lattice.mode)
    cdef vd largest = splat(LOG_ZERO)
    cdef vd x[MOST_EFFECTS]
    cdef vd* terms = <vd*>nodes.term
    cdef vd log_term
    cdef Py_ssize_t k, row
    cdef int i
    for k in range(lattice.start // LANES, stop // LANES):
        for i in range(lattice.q):
            x[i] = (<vd*>nodes.x[i])[k]
        if modes.count > 1:
            (<vd*>nodes.log_weight)[k] += log_share(modes, lattice.mode, x, lattice.q)
        log_term = (<vd*>nodes.log_weight)[k] + log_prior(integrand, x, False).value
        for row in range(integrand.rows):
            log_term += row_terms(integrand, row, x, False).value
        terms[k] = log_term
        largest = vmax(log_term, largest)
    lattice.log_largest = lane_max(largest)

    cdef vd total = splat(0.0)
    for k in range(lattice.start // LANES, stop // LANES):
        terms[k] = vexp(terms[k] - lattice.log_largest)
        total += terms[k]
    lattice.total = lane_sum(total)


cdef double scan_axis(Nodes* nodes, const Lattice* lattice, int number) noexcept nogil:
    """Fill the masses of one axis, and return its roughness.

    That adds up the sizes of the Fourier coefficients of all lines along it. In their plain sum an oblique edge would
    cancel.
    """
    cdef int count = count_of(lattice.axis + number)
    cdef double* mass = nodes.mass[number]
    cdef Py_ssize_t stride = 1
    cdef int i, place
    for i in range(number):
        stride *= count_of(lattice.axis + i)
    for place in range(count):
        mass[place] = 0.0

    cdef double roughness = 0.0
    cdef double real, imaginary, term
    cdef const double* line
    cdef Py_ssize_t k
    for k in range(size_of(lattice) // count):
        line = nodes.term + lattice.start + k % stride + (k // stride) * stride * count
        real = 0.0
        imaginary = 0.0
        for place in range(count):
            term = line[place * stride] / lattice.total
            mass[place] += term
            real += term * COSINES[place % PERIOD]
            imaginary += term * SINES[place % PERIOD]
        roughness += sqrt(real * real + imaginary * imaginary)
    return roughness


cdef double revise_axis(Axis* axis, const double* mass, double roughness, Accuracy accuracy) noexcept nogil:
    """Move the ends and shrink the step as its masses ask. Return the error that they show, or 0 if they pass."""
    cdef int count = count_of(axis)
    cdef double error = 0.0
    cdef int first = 0
    cdef int last = count - 1
    while first + 1 < last and mass[first] + mass[first + 1] < MOST_AT_END:
        first += 1
    while last - 1 > first and mass[last] + mass[last - 1] < MOST_AT_END:
        last -= 1
    cdef double low = axis.low + first * axis.step
    cdef double high = axis.low + last * axis.step
    axis.low = low
    axis.high = high

    cdef double more = 0.5 * (GROWTH - 1.0) * (high - low)
    if mass[first] > MOST_AT_END and low > -FURTHEST:
        axis.low = low - max(more, (1.0 - GROWTH) * low)
        error += mass[first]
    if mass[last] > MOST_AT_END and high < FURTHEST:
        axis.high = high + max(more, (GROWTH - 1.0) * high)
        error += mass[last]
    if roughness > accuracy.roughness:
        axis.step *= max(STEP_MARGIN * log(roughness) / log(accuracy.roughness), MOST_SHRINKAGE)
        error += roughness * roughness
    return error


cdef void refine(
    Nodes* nodes, Lattice* lattice, const Integrand* integrand, const Modes* modes, Accuracy accuracy
) noexcept nogil:
    """Leave the nodes of the first lattice that passes, or else of the finest for which there is room."""
    cdef Lattice revised
    cdef bint is_last
    cdef int i, number
    for number in range(MOST_ROUNDS):
        is_last = coarsen_to_fit(lattice, accuracy, 0) or number == MOST_ROUNDS - 1
        evaluate(nodes, lattice, integrand, modes)
        revised = lattice[0]
        lattice.error = 0.0
        for i in range(lattice.q):
            lattice.error += revise_axis(revised.axis + i, nodes.mass[i], scan_axis(nodes, lattice, i), accuracy)
        if is_last or not lattice.error > 0:
            return
        lattice[0] = revised


cdef Py_ssize_t drop_small_nodes(Nodes* nodes, const Lattice* lattice) noexcept nogil:
    """Move up the lattice's other nodes, and return where their last vector ends."""
    cdef Py_ssize_t kept = lattice.start
    cdef Py_ssize_t k
    cdef int i
    for k in range(lattice.start, lattice.start + size_of(lattice)):
        if nodes.term[k] < LEAST_KEPT:
            continue
        nodes.log_weight[kept] = nodes.log_weight[k]
        for i in range(lattice.q):
            nodes.x[i][kept] = nodes.x[i][k]
        kept += 1
    return fill_last_vector(nodes, kept, lattice.q)


cdef void place_nodes(Nodes* nodes, const Integrand* integrand, const Modes* modes, Accuracy accuracy) noexcept nogil:
    """Fill the nodes' count, x, weights, largest term and error."""
    cdef Lattice lattices[MOST_MODES]
    cdef Lattice* lattice
    cdef double total = 0.0
    cdef double mass
    cdef int number
    nodes.count = 0
    nodes.log_largest = LOG_ZERO
    for number in range(modes.count):
        lattice = lattices + number
        lattice[0] = first_lattice(modes, number, integrand.q, nodes.count, accuracy)
        refine(nodes, lattice, integrand, modes, accuracy)
        nodes.count = drop_small_nodes(nodes, lattice)
        nodes.log_largest = max(nodes.log_largest, lattice.log_largest)

    nodes.error = 0.0
    for number in range(modes.count):
        mass = lattices[number].total * exp(lattices[number].log_largest - nodes.log_largest)
        nodes.error += mass * lattices[number].error
        total += mass
    nodes.error /= total


cdef inline double along(const Axis* axis, const double* direction, int q) noexcept nogil:
    cdef double total = 0.0
    cdef int i
    for i in range(q):
        total += axis.direction[i] * direction[i]
    return total


cdef void turn_first_axis(Lattice* lattice, const double* direction) noexcept nogil:
    """Rotate the axes, two at a time, until direction'x changes along the first alone."""
    cdef int q = lattice.q
    cdef Axis* first = lattice.axis
    cdef Axis* other
    cdef double cosine, sine, length, old
    cdef int i, j
    for i in range(1, q):
        other = lattice.axis + i
        length = hypot(along(first, direction, q), along(other, direction, q))
        if not length > 0:
            continue
        cosine = along(first, direction, q) / length
        sine = along(other, direction, q) / length
        for j in range(q):
            old = first.direction[j]
            first.direction[j] = cosine * old + sine * other.direction[j]
            other.direction[j] = cosine * other.direction[j] - sine * old
    if along(first, direction, q) < 0:
        for j in range(q):
            first.direction[j] = -first.direction[j]


cdef void marginal_along(
    Nodes* nodes,
    const Integrand* integrand,
    const Modes* modes,
    Accuracy accuracy,
    const double* direction,
    int count,
    double* values,
    double* masses,
) noexcept nogil:
    """The distribution of direction'x, as so many rising `values` with their `masses`. There must be one peak."""
    cdef int q = integrand.q
    cdef Lattice lattice = first_lattice(modes, 0, q, 0, accuracy)
    cdef Axis* first = lattice.axis
    turn_first_axis(&lattice, direction)
    refine(nodes, &lattice, integrand, modes, accuracy)
    first.step = (first.high - first.low) / (count - 1)
    coarsen_to_fit(&lattice, accuracy, 1)
    evaluate(nodes, &lattice, integrand, modes)
    scan_axis(nodes, &lattice, 0)

    cdef double centre = 0.0
    cdef int k
    for k in range(q):
        centre += direction[k] * modes.mode[0].x[k]
    for k in range(count):
        values[k] = centre + along(first, direction, q) * nodes.offset[0][k]
        masses[k] = nodes.mass[0][k]
