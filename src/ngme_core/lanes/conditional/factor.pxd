# The backward pass; see factor.pyx.

from ngme_core.lanes.block.structs cimport Block, Process
from ngme_core.lanes.inputs.cohort cimport is_closed
from ngme_core.lanes.statespace.shapes cimport DECAY, GENERAL, Shape, Slot
from ngme_core.lanes.vectors.simd cimport vd

cdef void eliminate_processes(Block* block) noexcept nogil
cdef void eliminate_stretch(Block* block, vd* later, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
cdef void factorise(Block* block) noexcept nogil
cdef void factorise_given_effects_V(Block* block) noexcept nogil
cdef void draw_effects_V(Block* block) noexcept nogil


# These two ask the shape first, so that specialised code for other forms has no branch.


cdef inline bint has_rates(const Process* process, Slot slot) noexcept nogil:
    return (slot.form == DECAY or slot.form == GENERAL) and process.part.rate_count > 0


cdef inline bint ends_closed(const Block* block, Shape shape) noexcept nogil:
    return shape.processes == 1 and shape.forms == GENERAL and is_closed(block.cohort)
