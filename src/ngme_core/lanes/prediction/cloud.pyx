"""A cloud of particles: its memory, its parameters and its start."""

from libc.math cimport exp, fabs, log, sqrt
from libc.stdint cimport int64_t

from ngme_core.cells cimport MeshCell
from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.priors cimport scalar_prior
from ngme_core.lanes.inputs.cohort cimport Cohort, process_loading
from ngme_core.lanes.inputs.layout cimport Layout, PartParameters, parameters_at
from ngme_core.lanes.inputs.setup cimport PartSetup, Setup
from ngme_core.lanes.prediction.importance cimport covering_scale, spread_prior
from ngme_core.lanes.processes.dynamics cimport Cell, Dynamics, cell_mass, fill_move, read_rates, splat_cell
from ngme_core.lanes.statespace.algebra cimport Move
from ngme_core.lanes.statespace.shapes cimport Shape, work_size
from ngme_core.lanes.vectors.arena cimport Arena, reserve
from ngme_core.lanes.vectors.simd cimport (
    LANES, SMALLEST_SINGLE, Lattice, clear, first_lane, lattice, splat, uniform, vd, vf,
)

# The particles take their uniforms from lattices, which leave far less noise than independent draws. Each use has the
# next stride. The roots of primes are rationally independent, so two uses also cover a plane evenly.
cdef double STRIDES[STRIDE_COUNT]


cdef object fill_strides():
    primes = [n for n in range(2, 500) if all([n % divisor for divisor in range(2, n)])]
    fractions = [sqrt(prime) % 1 for prime in primes]
    strides = [fraction for fraction in fractions if 0.1 < fraction < 0.9]  # the others would fill (0, 1) slowly
    for i in range(STRIDE_COUNT):
        STRIDES[i] = strides[i]


fill_strides()


cdef Lattice new_lattice(Cloud* cloud) noexcept nogil:
    cloud.lattices += 1
    return lattice(&cloud.rng, STRIDES[cloud.lattices % STRIDE_COUNT])


cdef void reserve_cloud(Cloud* cloud, Arena* arena, Py_ssize_t particles, Py_ssize_t windows) noexcept nogil:
    """After `set_cloud`."""
    cdef Py_ssize_t n = particles // LANES
    cdef Py_ssize_t room = n * (particle_size(cloud.shape, windows) + 2)  # not a power of 2, for the cache's sake
    cloud.n = n
    cloud.root_weight = reserve(arena, n)
    cloud.work = reserve(arena, work_size(cloud.shape))
    cloud.ratios = <vf*>reserve(arena, n // 2)
    cloud.log_excess = <vf*>reserve(arena, n // 2)
    cloud.row_V = <vf*>reserve(arena, n // 2)
    cloud.row_log_density = <vf*>reserve(arena, n // 2)
    cloud.parents = <int64_t*>reserve(arena, n + 1)
    cloud.particles = reserve(arena, room)
    cloud.spare = reserve(arena, room)


cdef void set_driver(
    Driver* driver, const Dynamics* dynamics, int family, const PartParameters* parameters
) noexcept nogil:
    driver.dynamics = dynamics
    driver.family = family
    driver.sigma = exp(parameters.log_sigma)
    driver.mu = parameters.mu
    driver.nu = exp(parameters.log_nu)
    read_rates(dynamics, parameters.log_rates, driver.rates)


cdef void set_noise(RowNoise* noise, PartSetup setup, const PartParameters* parameters) noexcept nogil:
    noise.family = setup.family
    noise.per_subject = setup.per_subject
    noise.sigma = exp(parameters.log_sigma)
    noise.mu = parameters.mu
    noise.nu = exp(parameters.log_nu)
    if noise.family != NORMAL:
        noise.prior = scalar_prior(noise.family, noise.nu, 1.0)
        noise.proposal_scale = covering_scale(&noise.prior)


cdef void set_loadings(Cloud* cloud, const Cohort* cohort, const double* theta, int c) noexcept nogil:
    """Of process c, after the noises are set."""
    cdef Driver* driver = cloud.driver + c
    cdef double sharpest = SMALLEST_SINGLE
    cdef int j
    for j in range(cloud.shape.noises):
        driver.loading[j] = process_loading(cohort, theta, c, j)
        sharpest = max(sharpest, fabs(driver.loading[j]) / cloud.noise[j].sigma)
    driver.least_noise_sigma = 1.0 / sharpest


cdef void set_cloud(Cloud* cloud, const Cohort* cohort, Setup setup, const double* theta) noexcept nogil:
    cdef const Layout* at = &cohort.layout
    cdef int i
    cloud.shape = cohort.shape
    cloud.setup = setup
    for i in range(cloud.shape.noises):
        set_noise(cloud.noise + i, setup.noise[i], parameters_at(theta, at.noise[i]))
    for i in range(cloud.shape.processes):
        set_driver(cloud.driver + i, cohort.dynamics[i], setup.process[i].family, parameters_at(theta, at.process[i]))
        set_loadings(cloud, cohort, theta, i)


cdef vd* spread_shared_prior(Cloud* cloud, int family, double nu, double stride) noexcept nogil:
    """A V for each particle, in `cloud.spare`, with its importance weight added to the particle's."""
    cdef vd* V = cloud.spare
    cdef vd* log_weight = V + cloud.n
    cdef Py_ssize_t k
    if family == NORMAL:
        for k in range(cloud.n):
            V[k] = splat(1.0)
        return V
    spread_prior(&cloud.rng, family, nu, stride, cloud.n, V, log_weight)
    for k in range(cloud.n):
        particle_at(cloud, k).log_weight += log_weight[k]
    return V


cdef void start_effects(Cloud* cloud, const Layout* at, const double* theta) noexcept nogil:
    """Give each particle a V of the effects, and U's prior given that."""
    cdef Shape shape = cloud.shape
    cdef int r = shape.r
    cdef int q = shape.q
    cdef const double* root = theta + at.root
    cdef double even_stride = 1.0 / (cloud.n * LANES)
    cdef const vd* V = spread_shared_prior(cloud, cloud.setup.effects, exp(theta[at.effects_nu]), even_stride)
    cdef double covariance
    cdef Py_ssize_t k
    cdef int i, j, column
    for i in range(q):
        for k in range(cloud.n):
            mean_of(particle_at(cloud, k), shape)[r + i] = theta[at.skew + i] * (V[k] - 1.0)
        for j in range(i, q):
            covariance = 0.0
            for column in range(q):
                covariance += root[i * q + column] * root[j * q + column]
            for k in range(cloud.n):
                covariance_of(particle_at(cloud, k), shape)[(r + i) * (r + q) + r + j] = covariance * V[k]


cdef void start_noise(Cloud* cloud, int j) noexcept nogil:
    """Give each particle the one V of noise j, which is 1 unless the subject has one."""
    cdef const RowNoise* noise = cloud.noise + j
    cdef int family = noise.family if noise.per_subject else NORMAL
    cdef const vd* V = spread_shared_prior(cloud, family, noise.nu, STRIDES[j])
    cdef Py_ssize_t k
    for k in range(cloud.n):
        noise_V_of(particle_at(cloud, k))[j] = V[k]


cdef void start_cloud(Cloud* cloud, const Layout* at, const double* theta, Py_ssize_t windows) noexcept nogil:
    """The prior, for a subject that needs so many windows. The processes start at zero."""
    cdef double log_count = log(cloud.n * LANES)
    cdef Py_ssize_t k
    cdef int j
    cloud.windows = windows
    cloud.stride = particle_size(cloud.shape, windows)
    clear(cloud.particles, cloud.n * cloud.stride)
    start_effects(cloud, at, theta)
    for j in range(cloud.shape.noises):
        start_noise(cloud, j)
    for k in range(cloud.n):
        particle_at(cloud, k).log_weight -= log_count
    cloud.best = 0
    cloud.log_scale = 0.0
    cloud.ambiguity = Ambiguity(rows=0.0, depth=0.0)
    cloud.lattices = <unsigned>(STRIDE_COUNT * first_lane(uniform(&cloud.rng)))


cdef double fill_cell_move(const Cloud* cloud, int c, const MeshCell* mesh_cell, Move* move) noexcept nogil:
    """Fill `move` for a cell of process c, the same in every lane, and return its h. With h = 0 it changes nothing."""
    cdef const Driver* driver = cloud.driver + c
    cdef Cell cell = splat_cell(mesh_cell)
    fill_move(driver.dynamics, &cell, driver.rates, move)
    return first_lane(cell_mass(&cell, driver.rates[0]))
