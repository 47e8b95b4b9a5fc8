# The particles of a Rao-Blackwellised filter. Each has a history of V, and carries a Kalman filter for (U, W).

from libc.stdint cimport int64_t

from ngme_core.cells cimport MeshCell
from ngme_core.lanes.families.priors cimport ScalarPrior
from ngme_core.lanes.inputs.cohort cimport Cohort
from ngme_core.lanes.inputs.layout cimport Layout
from ngme_core.lanes.inputs.setup cimport Setup
from ngme_core.lanes.prediction.questions cimport Window, window_at, window_covariance, window_size
from ngme_core.lanes.processes.dynamics cimport MOST_RATES, Dynamics
from ngme_core.lanes.statespace.algebra cimport Move, dot, subtract_outer
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES, MOST_PROCESSES, Shape, state_size
from ngme_core.lanes.vectors.arena cimport Arena
from ngme_core.lanes.vectors.simd cimport LANES, Lattice, Rng, lanes, vd, vf

cdef enum:
    STRIDE_COUNT = 64


cdef struct Particle:
    # One in each lane. There follow in memory: each noise's one V a subject, the state's mean (m) and covariance
    # (m × m), and the open windows.
    vd log_weight
    vd bonus  # what its recent jumps have cost its log weight, which `resample` partly overlooks


cdef struct Driver:
    # The parameters of one process.
    const Dynamics* dynamics
    int family
    double sigma
    double mu
    double nu
    double rates[MOST_RATES]
    double loading[MOST_NOISES]  # in the rows of each noise
    double least_noise_sigma  # of the noise beside which a jump shows first, over its loading


cdef struct RowNoise:
    int family
    bint per_subject
    double sigma
    double mu
    double nu
    ScalarPrior prior  # unless it is Normal,
    double proposal_scale  # and its `covering_scale`


cdef struct Ambiguity:
    # One row cannot tell an outlier from a jump. After a shock, both modes are kept until later rows have been seen.
    double rows  # that are still to come
    double depth  # how far below the best log weight the other mode may lie


cdef struct Cloud:
    const int64_t* ticket  # see `cancelled` in simd.h
    Shape shape
    Setup setup
    Driver driver[MOST_PROCESSES]
    RowNoise noise[MOST_NOISES]
    Rng rng
    unsigned lattices  # so far

    Py_ssize_t n  # vectors of particles, an even number
    Py_ssize_t windows  # that each has room for
    int stride  # vectors from one Particle to the next
    vd* particles
    vd* spare  # as much room again
    double log_scale  # what has been taken out of every log weight
    Ambiguity ambiguity

    # As `weigh` last found them:
    vd* root_weight  # the square root of each weight, over the largest
    Py_ssize_t best  # a particle of the largest weight
    double effective_share  # of the particles
    double log_total  # of the weights, which estimates log p(y so far)

    # For each particle, in single precision:
    vf* ratios  # V / h at the cell that is being crossed,
    vf* log_excess  # and the log of its proposal's density over its prior's
    vf* row_V  # the noise's V at the row that is being taken,
    vf* row_log_density  # and log p(y | past)
    int64_t* parents
    vd* work  # `work_size` vectors


cdef Lattice new_lattice(Cloud* cloud) noexcept nogil
cdef void reserve_cloud(Cloud* cloud, Arena* arena, Py_ssize_t particles, Py_ssize_t windows) noexcept nogil
cdef void set_cloud(Cloud* cloud, const Cohort* cohort, Setup setup, const double* theta) noexcept nogil
cdef void start_cloud(Cloud* cloud, const Layout* at, const double* theta, Py_ssize_t windows) noexcept nogil
cdef double fill_cell_move(const Cloud* cloud, int c, const MeshCell* mesh_cell, Move* move) noexcept nogil


cdef inline int particle_size(Shape shape, Py_ssize_t windows) noexcept nogil:
    """In vectors."""
    cdef int m = state_size(shape)
    return sizeof(Particle) // sizeof(vd) + shape.noises + m + m * m + windows * window_size(m)


cdef inline Particle* particle_at(const Cloud* cloud, Py_ssize_t k) noexcept nogil:
    """Vector k of the particles."""
    return <Particle*>(cloud.particles + k * cloud.stride)


cdef inline vd* noise_V_of(Particle* particle) noexcept nogil:
    return <vd*>(particle + 1)


cdef inline vd* mean_of(Particle* particle, Shape shape) noexcept nogil:
    return noise_V_of(particle) + shape.noises


cdef inline vd* covariance_of(Particle* particle, Shape shape) noexcept nogil:
    return mean_of(particle, shape) + state_size(shape)


cdef inline Window* window_of(Particle* particle, Py_ssize_t i, Shape shape) noexcept nogil:
    cdef int m = state_size(shape)
    return window_at(covariance_of(particle, shape) + m * m, i, m)


cdef inline double* numbers_of(const Cloud* cloud, size_t i) noexcept nogil:
    """The first number of the single particle i. Its others follow at steps of LANES."""
    return lanes(cloud.particles + (i // LANES) * cloud.stride) + i % LANES


cdef inline Particle* best_vector(const Cloud* cloud) noexcept nogil:
    """The vector of particles that holds the best one."""
    return particle_at(cloud, cloud.best // LANES)


cdef inline double best_lane(const Cloud* cloud, vd x) noexcept nogil:
    """The best particle's value, from that of its vector."""
    return lanes(&x)[cloud.best % LANES]


cdef inline void condition_particle(
    const Cloud* cloud, Particle* particle, const vd* z, const vd* Pz, vd gain, vd precision, Shape shape
) noexcept nogil:
    """Kalman's update, x += gain P z and P -= precision P z z'P, and the same for the open windows."""
    cdef int m = state_size(shape)
    cdef vd* x = mean_of(particle, shape)
    cdef int i
    for i in range(m):
        x[i] += gain * Pz[i]
    subtract_outer(covariance_of(particle, shape), Pz, precision, m)

    cdef Window* window
    cdef vd* covariance
    cdef vd with_row
    cdef Py_ssize_t w
    for w in range(cloud.windows):
        window = window_of(particle, w, shape)
        covariance = window_covariance(window)
        with_row = dot(covariance, z, m)
        window.mean += with_row * gain
        window.variance -= with_row * with_row * precision
        for i in range(m):
            covariance[i] -= with_row * precision * Pz[i]
