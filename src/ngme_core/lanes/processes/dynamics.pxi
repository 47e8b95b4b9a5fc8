# What the kernels know of a process: a function from a mesh cell and its rates to the cell's T and b.
#
# A rate is any parameter of those, such as kappa. The first one is kappa, which also sizes the cells' h.
#
# Needs: Move and the forms (state.pxi).

cdef enum:
    MOST_RATES = 2
    MOST_KINDS = 16

cdef double RATE_STEP = 1e-4  # of the central difference in the log of a rate


cdef struct Cell:
    # A MeshCell in each lane.
    vd width
    vd mass
    vd age
    vd reach


# It sets those entries of `move` that differ from T = I and b = (1, 0).
ctypedef void (*Transition)(const Cell* cell, const double* rates, Move* move) noexcept nogil


cdef struct Dynamics:
    int form
    int rates  # how many
    bint closed  # its last cell is a condition on the path, which has no order in time; see galerkin.pxi
    Transition transition


cdef Dynamics KINDS[MOST_KINDS]

# For Python, by name: the code, the order, the number of rates, and the mesh's scheme and lead-in.
PROCESSES = {}


cdef define(str name, int form, int rates, Transition transition, int scheme, lead_in=()):
    """`lead_in` is the age and the reach of each cell that stands for the past of a stationary process."""
    cdef int code = len(PROCESSES)
    KINDS[code] = Dynamics(form, rates, scheme == ELEMENTS, transition)
    PROCESSES[name] = code, order_of(form), rates, scheme, np.array(list(lead_in), dtype=float).reshape(-1, 2)


cdef const Dynamics* dynamics_of(int code) except NULL:
    if not 0 <= code < len(PROCESSES):
        raise ValueError(f"unknown process code {code}")
    return &KINDS[code]


cdef inline vd cell_mass(const Cell* cell, double kappa) noexcept nogil:
    return cell.mass + cell.reach * (1.0 / kappa)


cdef inline Cell splat_cell(const MeshCell* cell) noexcept nogil:
    return Cell(splat(cell.width), splat(cell.mass), splat(cell.age), splat(cell.reach))


cdef inline void transition(const Dynamics* kind, const Cell* cell, const double* rates, Move* move) noexcept nogil:
    move.t00 = move.t11 = move.b0 = splat(1.0)
    move.t01 = move.t10 = move.b1 = splat(0.0)
    kind.transition(cell, rates, move)


cdef void transition_slopes(
    const Dynamics* kind, const Cell* cells, Py_ssize_t n, const double* rates, int which, Move* slopes
) noexcept nogil:
    """The derivatives of T and b of n cells in the log of one rate."""
    cdef double higher[MOST_RATES]
    cdef double lower[MOST_RATES]
    cdef Move up, down
    cdef Py_ssize_t k
    cdef int i
    for i in range(MOST_RATES):
        higher[i], lower[i] = rates[i] * exp(RATE_STEP * (i == which)), rates[i] * exp(-RATE_STEP * (i == which))
    for k in range(n):
        transition(kind, cells + k, higher, &up)
        transition(kind, cells + k, lower, &down)
        for i in range(<int>(sizeof(Move) // sizeof(vd))):
            (<vd*>(slopes + k))[i] = ((<vd*>&up)[i] - (<vd*>&down)[i]) * (0.5 / RATE_STEP)


def transitions(int code, const MeshCell[:] cells, rates):
    """T (n, 2, 2), b (n, 2) and h (n) of n cells."""
    cdef const Dynamics* kind = dynamics_of(code)
    cdef Py_ssize_t n = cells.shape[0], start, k
    cdef double[:, :, ::1] T = np.empty((n, 2, 2))
    cdef double[:, ::1] b = np.empty((n, 2))
    cdef double[::1] h = np.empty(n)
    cdef double[MOST_RATES] own = [*rates, *[1.0] * MOST_RATES][:MOST_RATES]
    cdef const double* sources[LANES]
    cdef Cell cell
    cdef Move move
    cdef vd mass
    cdef int i
    for start in range((n + LANES - 1) // LANES):
        for i in range(LANES):
            sources[i] = &cells[min(start * LANES + i, n - 1)].width
        cell = gather_cell(sources)
        transition(kind, &cell, own, &move)
        mass = cell_mass(&cell, own[0])
        for i in range(min(LANES, n - start * LANES)):
            k = start * LANES + i
            T[k, 0, 0], T[k, 0, 1] = lanes(&move.t00)[i], lanes(&move.t01)[i]
            T[k, 1, 0], T[k, 1, 1] = lanes(&move.t10)[i], lanes(&move.t11)[i]
            b[k, 0], b[k, 1], h[k] = lanes(&move.b0)[i], lanes(&move.b1)[i], lanes(&mass)[i]
    return np.asarray(T), np.asarray(b), np.asarray(h)


cdef inline Cell gather_cell(const double** sources) noexcept nogil:
    """Each source is the start of a MeshCell."""
    return Cell(gather(sources, 0), gather(sources, 1), gather(sources, 2), gather(sources, 3))
