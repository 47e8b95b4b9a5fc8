# Declarations of simd.h and simd_math.h. Cython is told that the vectors are scalars, so that it passes
# their arithmetic on to C as written. A constant that meets a `vf` must be exact as a float or cast to one.

cdef extern from "simd_math.h" nogil:
    enum: LANES "NGME_LANES"
    ctypedef double vd "ngme_vd"
    ctypedef float vf "ngme_vf"
    ctypedef struct Rng "ngme_rng_t":
        pass
    ctypedef struct Lattice "ngme_lattice_t":
        pass

    vd splat "ngme_splat"(double x)
    vd vabs "ngme_vabs"(vd x)
    vd vmin "ngme_vmin"(vd a, vd b)
    vd vmax "ngme_vmax"(vd a, vd b)
    vd if_less "ngme_if_less"(vd a, vd b, vd x, vd y)
    bint any_less "ngme_any_less"(vd a, vd b)
    vd rcp "ngme_rcp"(vd x)
    vd vsqrt "ngme_vsqrt"(vd x)
    vd vlog "ngme_vlog"(vd x)
    vd vexp "ngme_vexp"(vd x)
    vd vsin "ngme_vsin"(vd x)
    vd mirrored "ngme_mirrored"(vd x)
    double lane_sum "ngme_lane_sum"(vd x)
    double lane_max "ngme_lane_max"(vd x)

    vf splatf "ngme_splatf"(float x)
    vf vabsf "ngme_vabsf"(vf x)
    vf vmaxf "ngme_vmaxf"(vf a, vf b)
    vf if_lessf "ngme_if_lessf"(vf a, vf b, vf x, vf y)
    bint any_lessf "ngme_any_lessf"(vf a, vf b)
    vf ratiof "ngme_ratiof"(vf x, vf y)
    vf vsqrtf "ngme_vsqrtf"(vf x)
    vf rcpf "ngme_rcpf"(vf x)
    vf rsqrtf "ngme_rsqrtf"(vf x)
    vf vlogf "ngme_vlogf"(vf x)
    vf vexpf "ngme_vexpf"(vf x)
    vf quarter_sine "ngme_quarter_sine"(vf x)
    vf mills "ngme_mills"(vf t)
    vf rough_phi "ngme_rough_phi"(vf x)
    vf rough_mills "ngme_rough_mills"(vf x)
    vf narrow "ngme_narrow"(vd a, vd b)
    vd first_half "ngme_first_half"(vf x)
    vd second_half "ngme_second_half"(vf x)

    void seed_lane "ngme_seed_lane"(Rng* rng, int lane, uint64_t key, uint64_t stream)
    vd uniform "ngme_uniform"(Rng* rng)
    vf uniformf "ngme_uniformf"(Rng* rng)
    void coarse_pair "ngme_coarse_pair"(Rng* rng, vf* x, vf* y)
    Lattice lattice "ngme_lattice"(Rng* rng, double stride)
    vf next_points "ngme_next_points"(Lattice* points)
    vf stratifiedf "ngme_stratifiedf"(Rng* rng)
    void normal_pair "ngme_normal_pair"(Rng* rng, vf* x, vf* y)

    vd gather "ngme_gather"(const double** source, int i)
    void prefetch "ngme_prefetch"(const void* start, int64_t size)
    int64_t opaque "ngme_opaque"(int64_t n)
    unsigned flush_subnormals "ngme_flush_subnormals"()
    void restore_subnormals "ngme_restore_subnormals"(unsigned mode)
    int64_t take_ticket "ngme_take_ticket"(int64_t* counter)
    bint cancelled "ngme_cancelled"(const int64_t* counter)


cdef double LARGEST_SINGLE = 1e30  # that leaves single precision room for a product with an ordinary number


cdef inline double* lanes(vd* x) noexcept nogil:
    """The vectors from `x` on, as one array of doubles."""
    return <double*>x


cdef inline double first_lane(vd x) noexcept nogil:
    return lanes(&x)[0]


cdef inline vd half_of(const vf* x, Py_ssize_t k) noexcept nogil:
    """Vector k of an array that is packed in single precision."""
    return second_half(x[k >> 1]) if k & 1 else first_half(x[k >> 1])


cdef inline vd blend(vd mask, vd x, vd y) noexcept nogil:
    """x where mask is positive, else y."""
    return if_less(splat(0.0), mask, x, y)


cdef inline vf softplus(vf x) noexcept nogil:
    """log(1 + e^x)."""
    return vmaxf(x, splatf(0.0)) + vlogf(splatf(1.0) + vexpf(-vabsf(x)))


cdef inline void clear(vd* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = splat(0.0)


cdef inline void copy(vd* to, const vd* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] = source[i]


cdef void fill_normals(Rng* stream, vd* out, Py_ssize_t n) noexcept nogil:
    """Standard Normal draws in `out`, which has room for n rounded up to a multiple of 4."""
    cdef Rng rng = stream[0]
    cdef Py_ssize_t k
    cdef vf x, y
    for k in range(0, n, 4):
        normal_pair(&rng, &x, &y)
        out[k] = first_half(x)
        out[k + 1] = second_half(x)
        out[k + 2] = first_half(y)
        out[k + 3] = second_half(y)
    stream[0] = rng


cdef void seed_lanes(Rng* rng, uint64_t key, uint64_t stream) noexcept nogil:
    """Independent generators in all lanes, for work that gives every lane to one subject."""
    cdef int lane
    for lane in range(LANES):
        seed_lane(rng, lane, key, stream * LANES + lane)


cdef struct Arena:
    # Hands out vectors from one allocation. With `base` NULL it only counts them.
    vd* base
    Py_ssize_t used


cdef inline vd* carve(Arena* arena, Py_ssize_t n) noexcept nogil:
    cdef vd* start = NULL if arena.base == NULL else arena.base + arena.used
    arena.used += n + (n & 1)
    return start


cdef object allocate(Arena* arena):
    """Back the vectors counted so far with zeroed memory. The arena lives as long as the result does."""
    cdef double[::1] memory = np.zeros(arena.used * LANES + 8)
    arena.base = <vd*>((<size_t>&memory[0] + 63) & ~<size_t>63)
    arena.used = 0
    return memory
