# What strands.pyx offers to the other modules.

from ngme_core.lanes.block.bundle cimport Bundle
from ngme_core.lanes.vectors.simd cimport vd

cdef void factorise_strands(Bundle* bundle) noexcept nogil
cdef void hand_out_posterior(Bundle* bundle) noexcept nogil
cdef void factorise_given_others(Bundle* bundle, int number) noexcept nogil
cdef vd log_likelihood_of_strands(Bundle* bundle) noexcept nogil
