# Giving a block its parameters.

from libc.string cimport memcmp

from ngme_core.lanes.block.structs cimport Block

cdef void centre_rows(Block* block, const double* beta) noexcept nogil
cdef void set_effects(Block* block, const double* theta) noexcept nogil
cdef void set_parameters(Block* block, const double* theta, const double* old) noexcept nogil


cdef inline bint differs(const double* one, const double* other, int count) noexcept nogil:
    return memcmp(one, other, count * sizeof(double)) != 0
