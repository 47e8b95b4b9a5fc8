"""The score of the cuts between grades, through the widths of the rows' intervals.

A sampled response would leave its interval when a cut moved. So the chain keeps its relative place f, between -1 and 1
(Nandram and Chen 1996). The response is y + f half, and the density of f has the Jacobian `half`. With the row's
gradient u,

    d log p / d half = (1 - u excess) / half.
"""

from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.vectors.simd cimport or_one, vd, where_positive


cdef void add_width_scores(const Block* block, const vd* gradient, double jacobian, vd* by_beta) noexcept nogil:
    """`jacobian` is 1, or 0 if `gradient` is only a change of u."""
    cdef vd by_half
    cdef Py_ssize_t k
    cdef int i
    if block.half_slopes == NULL:
        return
    for k in range(block.n):
        by_half = where_positive(block.half[k], (jacobian - gradient[k] * block.excess[k]) / or_one(block.half[k]))
        for i in range(block.cohort.p):
            by_beta[i] += block.half_slopes[i * block.n + k] * by_half
