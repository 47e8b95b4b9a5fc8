# Parallel tempering, for a subject whose posterior has modes that the plain chain cannot cross between.
#
# A swing of some days is either a run of outliers or two or three jumps, and every state in between is tens of units
# of log-likelihood below both. So the subject gets hot replicas, in which rows count less and jumps cost less.
# The replica with the power beta has the target
#
#     p(V) prod over cells (1 + g(V) / p(V))^(1 - beta) integral of p(y | path, V)^beta p(path | V) d path,
#
# where g is uniform in log V over the jumps that matter. The power divides each row's variance r by beta, and leaves a
# factor r^((1 - beta) / 2). So a hot replica is still Gaussian given V, and its target is
#
#     p(V) p_beta(y | V) exp((1 - beta) H),      H = sum over cells log(1 + g / p) + sum over rows (log r) / 2.
#
# A round is one step of each hot replica (heat.pxi), and then swaps between neighbours (swap.pxi): the even pairs and
# the odd pairs in turn (Syed et al. 2022). The cold replica, with beta = 1, is the ordinary chain.
#
# A joint model has one more replica after the cold one, which ignores the event; see event/path.pxi. So do its hot
# ones.
#
# Needs: Block (block.pxi), heat.pxi, swap.pxi.

cdef enum:
    HOT_REPLICAS = 4
    MOST_REPLICAS = HOT_REPLICAS + 2
    SWEEPS_A_ROUND = 2  # of the cold chain. A round costs about twelve of those.

# Nearly geometric. On real kidney series, about a third of the swaps between neighbours are then accepted. Four to six
# replicas, with a last power from 0.1 to 0.25, did equally well for their cost.
cdef double[HOT_REPLICAS] HOT_POWERS = [0.7, 0.47, 0.31, 0.2]


cdef struct Replica:
    # Arrays have an entry for each step of the block.
    double power  # beta
    vd* V[MOST_PARTS]
    vd* excess  # as in Block; of their own only where rows are censored
    vd* centred
    vd effects_V


cdef struct Ladder:
    int count
    int first_hot  # equal to `count` if none is
    Replica replica[MOST_REPLICAS]
    Heating heating[MOST_PROCESSES + 1]  # of each process, and then the noise
    SwapWork swap


cdef inline int replicas_needed(bint tilted, bint jumps, bint tempered) noexcept nogil:
    if not jumps:
        return 1
    return 1 + tilted + (HOT_REPLICAS if tempered else 0)


def replica_count(families, bint tempered):
    """How many replicas a subject's chain has."""
    return replicas_needed(families.event, families.jumps, tempered)


cdef void carve_ladder(Block* B, Arena* arena, Py_ssize_t n) noexcept nogil:
    """The cold replica is the block's own arrays."""
    cdef Ladder* ladder = &B.ladder
    cdef Replica* replica
    cdef bint own_rows
    cdef int i, r
    ladder.count = replicas_needed(B.setup.tilted, B.setup.jumps, B.setup.tempered)
    ladder.first_hot = replicas_needed(B.setup.tilted, B.setup.jumps, False)
    for r in range(ladder.count):
        replica = ladder.replica + r
        replica.power = 1.0 if r < ladder.first_hot else HOT_POWERS[r - ladder.first_hot]
        for i in range(B.part_count):
            replica.V[i] = carve(arena, n) if r else B.parts[i].V
        own_rows = r > 0 and B.setup.censored
        replica.excess = carve(arena, n) if own_rows else B.excess
        replica.centred = carve(arena, n) if own_rows else B.centred
    if is_tempered(B):
        for i in range(B.shape.count + 1):
            carve_heating(ladder.heating + i, arena, n)
        carve_swap(&ladder.swap, arena, B.shape, n)
    use_replica(B, 0)


cdef inline bint is_tempered(const Block* B) noexcept nogil:
    return B.ladder.count > B.ladder.first_hot


cdef void use_replica(Block* B, int r) noexcept nogil:
    """Let every pass over the block work on this replica."""
    cdef const Replica* replica = B.ladder.replica + r
    cdef int i
    for i in range(B.part_count):
        B.parts[i].V = replica.V[i]
    B.excess = replica.excess
    B.centred = replica.centred
    B.power = replica.power


cdef void exchange_where(vd mask, vd* one, vd* other, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """In the lanes where `mask` is positive."""
    cdef Py_ssize_t k
    cdef vd kept
    for k in range(start, stop):
        kept = one[k]
        one[k] = blend(mask, other[k], kept)
        other[k] = blend(mask, kept, other[k])


cdef void exchange_steps(Block* B, Replica* pair, vd mask, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Swap all that two neighbouring replicas sample at these steps."""
    cdef int i
    for i in range(B.shape.count + 1):
        if B.parts[i].family != NORMAL:
            exchange_where(mask, pair[0].V[i], pair[1].V[i], start, stop)
    if B.setup.censored:
        exchange_where(mask, pair[0].excess, pair[1].excess, start, stop)
        exchange_where(mask, pair[0].centred, pair[1].centred, start, stop)


cdef void tempering_round(Block* B) noexcept nogil:
    """It starts and ends on the last replica that is not hot, whose V may have changed and are not settled."""
    cdef Ladder* ladder = &B.ladder
    cdef int r, base = ladder.first_hot - 1
    cdef int parity = (B.clock // SWEEPS_A_ROUND) % 2
    ladder.replica[base].effects_V = B.effects.V
    for r in range(ladder.first_hot, ladder.count):
        use_replica(B, r)
        factorise(B)
        condition_effects(B)
        hot_step(B)
        ladder.replica[r].effects_V = B.effects.V
    for r in range(base + parity, ladder.count - 1, 2):
        propose_swaps(B, r)
    use_replica(B, base)
