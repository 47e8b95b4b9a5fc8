# The event in the filter; see survival.pyx and risk.pyx.

from ngme_core.lanes.inputs.baseline cimport Baseline
from ngme_core.lanes.inputs.cohort cimport Cohort
from ngme_core.lanes.inputs.event cimport MOST_CAUSES, MOST_LINKS, EventArrays, NodeArrays
from ngme_core.lanes.prediction.cloud cimport Cloud
from ngme_core.lanes.statespace.shapes cimport Shape
from ngme_core.lanes.vectors.arena cimport Arena
from ngme_core.lanes.vectors.simd cimport vd


cdef struct CauseModel:
    Baseline baseline
    double alpha[MOST_LINKS]
    double intercept  # of the subject's stratum
    const double* coefficients
    vd* loadings  # eta's on the state (m), at the node that was last read


cdef struct Survival:
    const EventArrays* event
    Shape shape
    CauseModel cause[MOST_CAUSES]


cdef void reserve_survival(Survival* survival, Arena* arena, const Cohort* cohort) noexcept nogil
cdef void start_survival(
    Survival* survival, const Cohort* cohort, const double* theta, Py_ssize_t subject
) noexcept nogil
cdef double read_node(Survival* survival, int number, const NodeArrays* nodes, Py_ssize_t node) noexcept nogil
cdef void survive(Cloud* cloud, Survival* survival, Py_ssize_t node) noexcept nogil
