# The derivative of the score; see probes.pyx.

from ngme_core.lanes.block.bundle cimport MOST_STRANDS, Bundle
from ngme_core.lanes.block.structs cimport MOST_PARTS
from ngme_core.lanes.families.part cimport ControlDrift
from ngme_core.lanes.vectors.arena cimport Arena
from ngme_core.lanes.vectors.simd cimport vd


cdef struct SavedEntry:
    # One entry of a part, as it was before the probes.
    vd V
    vd h
    vd drift
    ControlDrift control_drift


cdef struct SavedParts:
    # Of one strand.
    SavedEntry* entries  # those of one part after another
    bint displaced[MOST_PARTS]  # whether each part's V now differ from those


cdef struct Probes:
    int count
    vd* change  # (count, size): the weighted sum of each probe's change in the score
    vd* score  # at a probe
    vd* event_score  # the event's part of the score before the probes
    SavedParts saved[MOST_STRANDS]


cdef void reserve_probes(Probes* probes, Arena* arena, const Bundle* bundle, const Py_ssize_t* longest) noexcept nogil
cdef void evaluate_score(Bundle* bundle, vd* score) noexcept nogil
cdef void run_probes(Bundle* bundle, Probes* probes, const vd* score, vd weight) noexcept nogil
