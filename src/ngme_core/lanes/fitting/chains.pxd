# The chains of a cohort between calls.

from libc.stdint cimport int64_t

from ngme_core.lanes.block.structs cimport Block
from ngme_core.lanes.inputs.cohort cimport Cohort


cdef struct Chains:
    # Python's `State`. A subject's replicas lie one after another in each array.
    # With a row for each step of each replica:
    const int64_t* first_step  # the row at which each subject starts
    double* ratios  # (rows, processes + noises): V / h
    double* excess  # (rows): of a censored response over y, in `unit_of_excess`; NULL if the cohort has none
    # With a row for each replica:
    const int64_t* first_replica
    double* log_nu  # (rows, processes + noises): what the replica last saw, or NaN
    double* shared_V  # (rows, noises)
    # With an event, for the first replica alone:
    double* path_normals  # (steps, processes)
    double* effects_normals  # (subjects, q)
    double* effects_V  # (subjects)


cdef Chains chains_of(const Cohort* cohort, object state, const int64_t* subjects, Py_ssize_t n, int replicas) except *
cdef void prefetch_chain(const Block* block, const Chains* chains, int lane) noexcept nogil
cdef void load_chains(Block* block, const Chains* chains, bint from_jumps) noexcept nogil
cdef void store_chains(Block* block, const Chains* chains, int used) noexcept nogil
