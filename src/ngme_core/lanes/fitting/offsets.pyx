"""The score of an offset in the signal: at each step's row, and then in each link at its node.

An effect that several subjects share, such as a site's, is such an offset. Its score is a sum of these.
"""

from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.inputs.cohort cimport steps_of
from ngme_core.lanes.scores.event cimport by_signal_at
from ngme_core.lanes.vectors.simd cimport lanes, vd


cdef int offsets_per_step(const Block* block) noexcept nogil:
    return 1 + block.cohort.event.links


cdef void add_offset_scores(const Block* block, double share, vd* scores) noexcept nogil:
    """Add a share of those of the score that was last evaluated to `scores` (n, offsets per step)."""
    cdef int width = offsets_per_step(block)
    cdef Py_ssize_t k
    cdef int link
    for k in range(block.n):
        scores[k * width] += share * block.g[k] * block.row_gradient[k]
    if not block.setup.tilted:
        return
    for k in range(block.n):
        scores[k * width] += share * block.g[k] * block.hazard.of_rows.gradient[k]
        for link in range(width - 1):
            scores[k * width + 1 + link] += share * by_signal_at(&block.hazard, link, k)


cdef void store_offset_scores(const Block* block, const vd* scores, int used, double* by_step) noexcept nogil:
    """Copy those of the first `used` lanes to the cohort's steps."""
    cdef int width = offsets_per_step(block)
    cdef double* target
    cdef Py_ssize_t i
    cdef int lane
    for lane in range(used):
        target = by_step + block.cohort.first[block.subject[lane]] * width
        for i in range(steps_of(block.cohort, block.subject[lane]) * width):
            target[i] = lanes(<vd*>scores + i)[lane]
