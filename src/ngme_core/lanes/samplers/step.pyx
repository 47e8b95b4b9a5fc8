"""One step of a chain that has no event, or ignores it."""

from ngme_core.lanes.block.bundle cimport Bundle, Strand
from ngme_core.lanes.block.structs cimport Block, is_tempered
from ngme_core.lanes.conditional.strands cimport factorise_given_others
from ngme_core.lanes.inputs.setup cimport COLLAPSE_NEVER, COLLAPSE_OFTEN, SWEEPS_A_ROUND, samples_given_effects
from ngme_core.lanes.samplers.collapsed cimport collapsed_step
from ngme_core.lanes.samplers.gibbs cimport gibbs_step
from ngme_core.lanes.samplers.latent cimport refresh_all
from ngme_core.lanes.samplers.tempering cimport tempering_round


cdef bint is_time_to_collapse(Block* block, bint burning) noexcept nogil:
    """Count a step, and say whether it is a collapsed one. A burn-in has many."""
    cdef int every = block.setup.collapse_every
    if burning:
        every = min(every, COLLAPSE_OFTEN)
    block.clock += 1
    return every != COLLAPSE_NEVER and block.clock % every == 0


cdef void plain_step(Block* block, bint burning) noexcept nogil:
    """After `factorise` and `draw_effects_V`."""
    cdef bint needs_refresh = False
    if is_time_to_collapse(block, burning):
        collapsed_step(block)
        needs_refresh = True
    elif samples_given_effects(&block.setup):
        gibbs_step(block)
    if is_tempered(block) and block.clock % SWEEPS_A_ROUND == 0:
        tempering_round(block)
        needs_refresh = True
    if needs_refresh and not block.noise[0].rows.smoothing:  # only the score needs it
        refresh_all(block)


cdef void step_strands(Bundle* bundle, bint burning) noexcept nogil:
    """A step of each that samples anything, given the others."""
    cdef Strand* strand
    cdef int number
    for number in range(bundle.count):
        strand = bundle.strand + number
        if not strand.block.setup.exact:
            factorise_given_others(bundle, number)
            plain_step(&strand.block, burning)
            strand.has_factor = False
