# The checked view of a cohort's arrays that every kernel takes.


cdef class Packed:
    """Rows and mesh of a cohort. Index arrays are checked here, once, so that the kernels need not."""

    cdef Cohort cohort
    cdef object arrays

    def __cinit__(self, int kind, const int64_t[::1] first, const int64_t[::1] row, const double[:, ::1] cells,
                  const double[::1] y, const double[:, ::1] X, const double[:, ::1] D):
        cdef Py_ssize_t steps = row.shape[0], rows = y.shape[0]
        if not NO_PROCESS <= kind <= GALERKIN_MATERN:
            raise ValueError(f"unknown process code {kind}")
        if first.shape[0] < 2 or first[0] != 0 or first[first.shape[0] - 1] != steps or np.diff(first).min() < 1:
            raise ValueError("first must rise from 0 to the number of steps")
        if np.max(row) >= rows or X.shape[0] != rows or D.shape[0] != rows:
            raise ValueError("y, X and D must each have every row that the mesh names")
        if kind != NO_PROCESS and (cells.shape[0] != steps or cells.shape[1] != CELL_SIZE):
            raise ValueError(f"cells must have the shape ({steps}, {CELL_SIZE})")
        self.arrays = (first, row, cells, y, X, D)
        self.cohort = Cohort(
            kind=kind, r=0 if kind == NO_PROCESS else 1 if kind in (RANDOM_WALK, EXPONENTIAL) else 2,
            p=X.shape[1], q=D.shape[1], subjects=first.shape[0] - 1, steps=steps, rows=rows,
            first=&first[0], row=&row[0], cells=&cells[0, 0], y=&y[0], X=&X[0, 0], D=&D[0, 0],
        )


cdef Py_ssize_t longest_of(const Cohort* cohort, const int64_t[::1] subjects) except -1:
    cdef Py_ssize_t i, longest = 0
    for i in range(subjects.shape[0]):
        if not 0 <= subjects[i] < cohort.subjects:
            raise ValueError(f"there is no subject {subjects[i]}")
        longest = max(longest, cohort.first[subjects[i] + 1] - cohort.first[subjects[i]])
    return longest


cdef Model model_of(const Cohort* cohort, codes) except *:
    cdef Model model
    model.effects, model.process, model.noise, model.shared_noise = codes[:4]
    model.exact, model.steer_process, model.steer_noise, model.collapse_every = codes[4:]
    if cohort.q == 0:
        model.effects = NORMAL
    if cohort.r == 0:
        model.process = NORMAL
    model.steer_process = model.steer_process and model.process in (NIG, GAL)
    model.steer_noise = model.steer_noise and model.noise in (NIG, GAL) and not model.shared_noise
    if model.effects != NORMAL and cohort.q > 1:  # see `steer`
        model.steer_process = model.steer_noise = False
    if model.process == NORMAL:
        model.collapse_every = 0
    return model


cdef int require(object array, str name, tuple shape) except -1:
    if tuple(array.shape) != shape:
        raise ValueError(f"{name} has the shape {tuple(array.shape)}, not {shape}")
    return 0
