# The blocks that hold one set of subjects: one for each strand. See conditional/strands.pyx.

from libc.stdint cimport int64_t

from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.statespace.shapes cimport MOST_NOISES
from ngme_core.lanes.vectors.simd cimport vd

cdef enum:
    MOST_STRANDS = MOST_NOISES
    NO_PLACE = -1


cdef struct Strand:
    Block block
    const double* theta  # (1 + probes, the block's size): its parameters, and then those of each probe
    bint has_factor  # whether its backward pass is up to date

    # Only if there are several:
    const int64_t* places  # of each of its parameters among the bundle's, or NO_PLACE
    vd* score  # in its own layout
    int first_effect  # among those of all strands


cdef struct Bundle:
    int count
    int size  # of the whole model's theta
    Strand strand[MOST_STRANDS]
    Strand joint  # If there are several, its block has the effects of them all, and nothing else.


cdef inline const double* theta_at(const Strand* strand, int row) noexcept nogil:
    return strand.theta + row * strand.block.layout.size
