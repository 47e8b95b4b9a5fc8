# What score.pyx offers to the other modules.

from ngme_core.lanes.block.bundle cimport Bundle
from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.vectors.simd cimport vd

cdef void multiply_transposed(const vd* X, const vd* u, Py_ssize_t n, int p, vd* out) noexcept nogil
cdef void add_loading_scores(const Block* block, int c, vd* score) noexcept nogil
cdef void score_factorised(Block* block, vd* score) noexcept nogil
cdef void score_strands(Bundle* bundle, vd* score) noexcept nogil
