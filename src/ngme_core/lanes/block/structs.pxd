# All that a block holds. Unless it says otherwise, an array has an entry for each of the block's n steps.

from libc.stdint cimport int64_t, uint64_t

from ngme_core.lanes.families.definitions cimport NORMAL
from ngme_core.lanes.families.part cimport Part
from ngme_core.lanes.families.quadrature cimport Grid
from ngme_core.lanes.inputs.baseline cimport Baseline
from ngme_core.lanes.inputs.cohort cimport Cohort
from ngme_core.lanes.inputs.event cimport MOST_CAUSES, MOST_LINKS
from ngme_core.lanes.inputs.layout cimport Layout
from ngme_core.lanes.inputs.setup cimport HOT_REPLICAS, Setup
from ngme_core.lanes.processes.dynamics cimport MOST_RATES, Cell, Dynamics
from ngme_core.lanes.statespace.algebra cimport Loadings, Move
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES, MOST_PROCESSES, Shape, state_size
from ngme_core.lanes.vectors.simd cimport LANES, Rng, any_positive, vabs, vd, vf

cdef enum:
    MOST_STEP_PARTS = MOST_PROCESSES + MOST_NOISES  # with a V at each step
    MOST_PARTS = MOST_STEP_PARTS + MOST_NOISES  # and those with one V a subject
    MOST_REPLICAS = HOT_REPLICAS + 2

cdef enum:
    STRETCH = 64  # steps that are swapped at once. A swing with its jumps should fit; from 40 to 100 did equally well.


# The parts of the model


cdef struct RowTerm:
    # A row given its V: exp(-precision (residual - z's)² / 2).
    vd precision
    vd residual


cdef struct Pivot:
    # What the later rows say of a cell's innovation; see conditional/factor.pyx.
    vd linear  # t
    vd curvature  # c
    vd shrink  # 1 / (1 + v c)


cdef struct Process:
    Part part
    const Dynamics* dynamics
    double rates[MOST_RATES]
    double loading[MOST_NOISES]  # in the rows of each noise
    vd* by_loading  # each row's score for its loading, if the process is shared; else NULL
    Cell* cells
    Move* move
    Move* move_slopes[MOST_RATES]  # d move / d log rate
    vd* mass_slope  # d log h / d log kappa

    # What the backward pass leaves.
    Pivot* pivot
    vd* gain  # (n, m): a
    vd* later_Omega  # (n, order, m): the process's rows of Omega,
    vd* later_omega  # (n, order): and of omega. Only the scores of rates need them.


cdef struct Noise:
    int family
    bint per_subject
    double floor  # added to each row's V
    Part rows  # a V for each row, with h = 0 at other steps. It is NORMAL if they only repeat the subject's one V.
    Part shared  # that one V, where it is sampled; else NORMAL


cdef struct EffectsMixture:
    # For effects that are not Normal; see conditional/mixed_effects.pyx.
    Grid grid
    vd* rotation  # Q (q × q)
    vd* loadings  # A (q × q)
    vd* eigenvalues  # l (q)
    vd* linear  # A'omega (q)
    vd* linear_slope  # A'Omega mu (q)
    vd skew_linear  # mu'omega
    vd skew_curvature  # mu'Omega mu
    vd* variances  # f (nodes, q)
    vd* work
    vd third  # for q = 1, the third cumulant of U over its variance cubed,
    vd fourth  # and the fourth over its variance to the fourth


cdef struct EffectsPrior:
    vd* centre  # (q)
    vd* root  # (q × q)


cdef struct Effects:
    # U = centre + mu (V - 1) + sqrt(V) root N.
    int family
    double nu
    EffectsPrior marginal  # the parameters' own, whose centre is zero
    const vd* centre  # These two are those of the replica in use.
    const vd* root
    const double* skew  # mu (q)
    vd V  # drawn from the grid, for the steps that need U to be Normal

    # What the data say of U, with the processes integrated out: exp(omega'U - U' Omega U / 2).
    vd* Omega  # (q × q), both triangles
    vd* omega  # (q)

    # The posterior.
    vd* Omega_root  # (q × q)
    vd* cholesky  # of N's precision, I + V root' Omega root, with the reciprocals of its diagonal
    vd* mean_N  # (q)
    vd* mean  # of U (q). A Gibbs step turns both means into draws.
    vd* covariance  # of U (q × q)
    EffectsMixture mixture


# The event; inputs/event.pxd has the model. An entry is zero at a step that has no node.


cdef struct Link:
    vd* offset
    vd* X  # (p, n)
    vd* D  # (n, q)
    vd* fixed  # offset + X beta


cdef struct Cause:
    double alpha[MOST_LINKS]
    Baseline baseline
    vd* W  # (covariates, n)
    vd* linear  # the intercept + w'coefficients
    vd* loadings  # eta's on the processes (r)
    vd* events
    vd* mass
    vd* mass_slopes  # (baseline's size, n): d log mass / d b
    vd event_time  # 0 if this cause did not strike
    vd log_baseline  # at that time,
    vd* baseline_slopes  # and its derivatives in b


cdef struct Path:
    # A draw of (U, W), and what the rows and the event make of it.
    vd V  # of the effects
    vd* N  # likewise (q)
    vd* shifted[MOST_PROCESSES]  # each innovation plus mu h, which keeps its digits however small V is
    vd* fitted  # z's of each row
    vd* signal[MOST_LINKS]
    vd* gradient[MOST_CAUSES]  # d log S / d eta
    vd cumulative_hazard[MOST_CAUSES]
    vd log_S


cdef struct Perturbation:
    # What the event does to each disturbance of one process, or to each row; see scores/event.pyx.
    vd* gradient  # the change of its u
    vd* by_log_variance  # and of the score of the log of its variance


cdef struct EffectsPerturbation:
    # The same for the random effects. Each has q entries.
    vd* mean  # the change of U's mean,
    vd* mean_N  # and of N's
    vd* direct  # the gradient of log S in U
    vd* midway  # that of the rows, midway between the posterior mean and the path,
    vd* midway_change  # and its change


cdef struct Hazard:
    int links
    int causes
    Link link[MOST_LINKS]
    Cause cause[MOST_CAUSES]
    vd* low
    vd* high
    Path path
    Path proposal
    vd* U  # (q): of the path that was last traced
    Part effects_V  # for its transport
    Perturbation of_process[MOST_PROCESSES]
    Perturbation of_rows
    EffectsPerturbation of_effects
    vd* score  # the event's part of it
    vd* by_signal  # d log S / d one link's signal, or d one cause's log mass
    vd* by_beta  # (p): that link's part


# Parallel tempering; see samplers/tempering.pyx.


cdef struct Replica:
    double power  # beta
    vd* V[MOST_PARTS]
    vd* excess  # as in Block. Replicas share these two unless rows are censored.
    vd* centred
    vd effects_V
    EffectsPrior effects  # the marginal one, unless the block is a strand; see conditional/strands.pyx


cdef struct JumpBoost:
    # log(1 + g / p) of two entries, side by side in single precision, as a function of x = log(V / h).
    vf p  # of the prior
    vf a
    vf b
    vf low  # g is uniform from here,
    vf width  # over this range
    vf constant  # of log(g / p)


cdef struct HotProposals:
    # For one part.
    JumpBoost* boosts  # one for every two entries
    vd* V
    vd* margin  # the log of Metropolis and Hastings's ratio without the likelihood, less the log of a uniform


cdef struct SwapWork:
    # Each has an entry for the colder replica, and one for the hotter.
    vd* energy[2]  # the replica's share of H at each step
    vd* later[2]  # what the later rows say at the end of each stretch: Omega (m × m), and then omega (m)
    vd* kept[2]  # the replica's Kalman filter with its own V: P (m × m), and then x (m)
    vd* tried[2]  # and with the other's V in the stretch
    vd* scratch
    vd widest  # the largest variance that a filter has met, in those of its row


cdef struct Ladder:
    int count
    int first_hot  # equal to `count` if none is
    Replica replica[MOST_REPLICAS]
    HotProposals proposals[MOST_STEP_PARTS]
    SwapWork swap


cdef struct Block:
    const int64_t* ticket  # see `cancelled` in simd.h
    const Cohort* cohort
    Setup setup
    Shape shape
    Layout layout
    const double* theta
    Py_ssize_t n  # steps of the longest lane
    int64_t subject[LANES]
    Rng rng
    uint64_t clock  # counts sweeps, from anywhere

    Effects effects
    Process process[MOST_PROCESSES]
    Noise noise[MOST_NOISES]
    int step_part_count
    int part_count
    Part* parts[MOST_PARTS]  # the processes, then each noise's `rows`, and then each noise's `shared`
    Noise* summed_noise  # the noise whose one V is summed out, or NULL,
    Grid noise_grid  # and its nodes
    Hazard hazard
    Ladder ladder
    double power  # of the replica in use, which multiplies each row's precision

    # The rows, each times its g, which is 1 over its noise scale. A step without a row has zeros.
    vd* g
    vd* y
    vd* X  # (p, n)
    vd* D  # (n, q)
    vd* levels  # (n, processes): the loadings on their levels, if there are several noises
    vd* centred  # y - X beta, plus the excess
    vd* excess  # of a censored response over y
    # And not times g:
    vd* observed  # 1 at a row
    vd* S  # (s, n)
    vd* log_scale
    vd* side
    vd* half  # of the width of the interval about y in which the response lies; 0 if it has none
    vd* plain_half  # that where beta is zero,
    vd* half_slopes  # (p, n): and its derivatives in beta. Both are NULL unless the cohort has those.

    vd log_jacobian  # the sum of log g
    vd closed_jacobian  # `galerkin_log_jacobian`,
    vd closed_jacobian_slope  # and its derivative in log kappa

    RowTerm* rows
    vd* row_gradient  # u and n of each row, which are also every noise's `gradient` and `information`
    vd* row_information
    vd* normals  # (n, processes), and then 2 q for the effects
    vd* node_score  # the score at one node of `noise_grid`
    vd* summed_gradient  # the mean of `row_gradient` over those nodes
    vd* work  # `work_size` vectors, which no function keeps
    const double* zeros  # a row of them, for padding


cdef inline Loadings loadings_at(const Block* block, Py_ssize_t k, Shape shape) noexcept nogil:
    """z of the row at step k."""
    return Loadings(g=block.g[k], levels=block.levels + k * shape.processes, d=block.D + k * shape.q)


cdef inline vd in_rows_of(const Part* noise, Py_ssize_t k, vd x, Shape shape) noexcept nogil:
    """x in the lanes whose row at step k has this noise, and 0 in the others. x is already 0 where there is no row."""
    if shape.noises == 1:
        return x
    return noise.h[k] * x


cdef inline vd* effects_normals(const Block* block) noexcept nogil:
    return block.normals + block.n * block.shape.processes


cdef inline Py_ssize_t path_normal_count(const Block* block) noexcept nogil:
    """How many normals make a draw of (U, W)."""
    return block.n * block.shape.processes + block.shape.q


cdef inline bint sums_effects(const Block* block) noexcept nogil:
    """Whether the effects' V is summed out. Given an event it is sampled with the path."""
    return block.effects.family != NORMAL and not block.setup.tilted


cdef inline bint is_tempered(const Block* block) noexcept nogil:
    return block.ladder.count > block.ladder.first_hot


cdef inline bint is_censored(const Block* block, Py_ssize_t k) noexcept nogil:
    """Whether the row at step k is, in any lane."""
    return block.setup.censored and any_positive(vabs(block.side[k]))


cdef inline int gaussian_size(Shape shape) noexcept nogil:
    """The vectors of a matrix and a vector of the state's size, such as P and x."""
    return state_size(shape) * (state_size(shape) + 1)


cdef inline void use_replica(Block* block, int number) noexcept nogil:
    """Let every pass over the block work on this replica."""
    cdef const Replica* replica = block.ladder.replica + number
    cdef int i
    for i in range(block.part_count):
        block.parts[i].V = replica.V[i]
    block.excess = replica.excess
    block.centred = replica.centred
    block.power = replica.power
    block.effects.centre = replica.effects.centre
    block.effects.root = replica.effects.root
