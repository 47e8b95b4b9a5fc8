# The shape of a model's state, and the one list of the shapes that have specialised code.
#
# A pass over a subject's steps is written once, for any shape. `for_common_shape` inlines it with a constant shape,
# so that the compiler unrolls its loops and keeps its matrices in registers. That is several times as fast.

from ngme_core.lanes.vectors.simd cimport vd

cdef enum:
    MOST_PROCESSES = 6
    MOST_NOISES = 6
    SMALL_WORK = 68  # vectors: at least `work_size` of every shape in the lists below

cdef enum:
    # The form of a process's T and b. The first two have a state of one number, the level; the others also a slope.
    LEVEL  # T = 1 and b = 1
    DECAY  # any T and b
    SHEAR  # T = [[1, t01], [0, 1]] and b = (b0, 1)
    GENERAL  # any T and b

cdef enum:
    FORM_BITS = 2


cdef struct Shape:
    int processes
    int forms  # FORM_BITS for each process, the first one lowest
    int r  # the processes' entries of the state
    int q  # the random effects, which follow them
    int noises


cdef struct Slot:
    # A process's place in the state.
    int level  # the index of its level, which its slope follows
    int form
    int order  # how many entries it has
    int m  # the size of the whole state


# It casts `arguments` to its own struct. `work` has `work_size(shape)` vectors.
ctypedef void (*Pass)(void* arguments, vd* work, Shape shape) noexcept nogil


cdef inline int state_size(Shape shape) noexcept nogil:
    """m."""
    return shape.r + shape.q


cdef inline int work_size(Shape shape) noexcept nogil:
    """A matrix and five vectors of the state's size, and two to spare."""
    cdef int m = state_size(shape)
    return m * (m + 5) + 2


cdef inline int order_of(int form) noexcept nogil:
    return 2 if form >= SHEAR else 1


cdef inline int form_of(Shape shape, int process) noexcept nogil:
    return (shape.forms >> (FORM_BITS * process)) & ((1 << FORM_BITS) - 1)


cdef inline int level_of(Shape shape, int process) noexcept nogil:
    """The index of a process's level in the state."""
    cdef int level = 0
    cdef int earlier
    for earlier in range(process):
        level += order_of(form_of(shape, earlier))
    return level


cdef inline Slot slot_of(Shape shape, int process) noexcept nogil:
    cdef int form = form_of(shape, process)
    return Slot(level=level_of(shape, process), form=form, order=order_of(form), m=state_size(shape))


cdef inline Shape effects_alone(int q) noexcept nogil:
    return Shape(processes=0, forms=0, r=0, q=q, noises=1)


cdef inline Shape with_process(Shape shape, int form) noexcept nogil:
    """The shape with one more process."""
    shape.forms |= form << (FORM_BITS * shape.processes)
    shape.processes += 1
    shape.r += order_of(form)
    return shape


cdef inline Shape one_process(int form, int q) noexcept nogil:
    return with_process(effects_alone(q), form)


cdef inline Shape trend_and_swings() noexcept nogil:
    """An integrated walk, an exponential process and a random intercept."""
    return with_process(one_process(SHEAR, 1), DECAY)


cdef inline Shape two_assays(int form) noexcept nogil:
    """One process behind two outcomes, each with a random intercept."""
    cdef Shape shape = one_process(form, 2)
    shape.noises = 2
    return shape


cdef inline Shape two_trends() noexcept nogil:
    """Two outcomes, each with an integrated walk and a random intercept. Only an event puts them in one state."""
    return with_process(two_assays(SHEAR), SHEAR)


cdef inline bint same_shape(Shape one, Shape other) noexcept nogil:
    if one.processes != other.processes or one.forms != other.forms:
        return False
    return one.q == other.q and one.noises == other.noises


cdef inline bint run_if(Pass run, void* arguments, Shape shape, Shape listed) noexcept nogil:
    """Run the pass if `shape` is the listed one, and say whether it was."""
    cdef vd work[SMALL_WORK]
    if not same_shape(shape, listed):
        return False
    run(arguments, work, listed)
    return True


cdef inline bint run_if_common(Pass run, void* arguments, Shape shape) noexcept nogil:
    """The shapes for which every pass has specialised code. Each adds to every pass's compile time.

    The compiler takes earlier branches for likelier, and spends more care on them, so the most used come first.
    """
    return (
        run_if(run, arguments, shape, one_process(SHEAR, 1))
        or run_if(run, arguments, shape, one_process(DECAY, 1))
        or run_if(run, arguments, shape, trend_and_swings())
        or run_if(run, arguments, shape, one_process(GENERAL, 1))
        or run_if(run, arguments, shape, effects_alone(1))
        or run_if(run, arguments, shape, effects_alone(2))
        or run_if(run, arguments, shape, two_assays(SHEAR))
        or run_if(run, arguments, shape, two_trends())
    )


cdef inline bint run_if_small(Pass run, void* arguments, Shape shape) noexcept nogil:
    """The further shapes for which the two passes that take most of every fit's time have it."""
    return (
        run_if(run, arguments, shape, one_process(LEVEL, 1))
        or run_if(run, arguments, shape, one_process(LEVEL, 2))
        or run_if(run, arguments, shape, one_process(DECAY, 2))
        or run_if(run, arguments, shape, one_process(SHEAR, 2))
        or run_if(run, arguments, shape, one_process(GENERAL, 2))
        or run_if(run, arguments, shape, one_process(LEVEL, 0))
        or run_if(run, arguments, shape, one_process(DECAY, 0))
        or run_if(run, arguments, shape, one_process(SHEAR, 0))
        or run_if(run, arguments, shape, one_process(GENERAL, 0))
        or run_if(run, arguments, shape, effects_alone(0))
        or run_if(run, arguments, shape, two_assays(LEVEL))
        or run_if(run, arguments, shape, two_assays(DECAY))
    )


cdef inline void for_common_shape(Pass run, void* arguments, Shape shape, vd* large_work) noexcept nogil:
    """Run a pass, with specialised code if the shape is a common one."""
    if same_shape(shape, one_process(LEVEL, 1)):
        shape = one_process(DECAY, 1)  # whose code serves any process of the first order
    if not run_if_common(run, arguments, shape):
        run(arguments, large_work, shape)


cdef inline void for_small_shape(Pass run, void* arguments, Shape shape, vd* large_work) noexcept nogil:
    """Run a pass, with specialised code if the shape is in either list."""
    if not (run_if_common(run, arguments, shape) or run_if_small(run, arguments, shape)):
        run(arguments, large_work, shape)
