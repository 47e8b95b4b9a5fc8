"""Outcomes that are tied only by their Normal random effects, each in a block of its own: a strand.

One state for all outcomes would cost the square of its size, for every process at every row. But given U the strands
are independent. So each has its own backward pass, which ends in exp(omega_j'U_j - U_j' Omega_j U_j / 2) for its own
effects U_j, and the joint block conditions all of U on the block-diagonal Omega.

- A strand's scores need only the posterior mean and covariance of its U_j.
- Given the V of the others, a strand is a model of one outcome whose U_j has another Normal prior: the posterior with
  its own Omega_j left out. So every step of the sampler serves it unchanged.
- Its hot replicas keep the marginal prior, as their targets must not move with the other strands.
"""

from ngme_core.lanes.block.bundle cimport Bundle, Strand
from ngme_core.lanes.block.structs cimport Block, Effects, EffectsPrior
from ngme_core.lanes.conditional.effects cimport condition_effects
from ngme_core.lanes.conditional.factor cimport eliminate_processes
from ngme_core.lanes.conditional.likelihood cimport log_likelihood_at_zero_effects
from ngme_core.lanes.conditional.moments cimport fill_effects_covariance
from ngme_core.lanes.statespace.algebra cimport fill_root
from ngme_core.lanes.vectors.simd cimport clear, copy, vd

cdef enum:
    NO_STRAND = -1


cdef void condition_joint_effects(Bundle* bundle, int left_out) noexcept nogil:
    """On the rows of all strands, or of all but one."""
    cdef Effects* joint = &bundle.joint.block.effects
    cdef int joint_q = bundle.joint.block.shape.q
    cdef Strand* strand
    cdef int number, q, first, i
    clear(joint.Omega, joint_q * joint_q)
    clear(joint.omega, joint_q)
    for number in range(bundle.count):
        strand = bundle.strand + number
        if not strand.has_factor:
            eliminate_processes(&strand.block)
            strand.has_factor = True
        if number == left_out:
            continue
        q = strand.block.shape.q
        first = strand.first_effect
        copy(joint.omega + first, strand.block.effects.omega, q)
        for i in range(q):
            copy(joint.Omega + (first + i) * joint_q + first, strand.block.effects.Omega + i * q, q)
    condition_effects(&bundle.joint.block, False)


cdef void copy_moments(const Block* joint, Strand* strand, vd* mean) noexcept nogil:
    """Give a strand its part of the joint block's covariance, and put its part of the mean in `mean`."""
    cdef int q = strand.block.shape.q
    cdef int first = strand.first_effect
    cdef int i
    copy(mean, joint.effects.mean + first, q)
    for i in range(q):
        copy(strand.block.effects.covariance + i * q, joint.effects.covariance + (first + i) * joint.shape.q + first, q)


cdef void factorise_strands(Bundle* bundle) noexcept nogil:
    condition_joint_effects(bundle, NO_STRAND)


cdef void hand_out_posterior(Bundle* bundle) noexcept nogil:
    """Give each strand the mean and the covariance of its effects. The joint block's must be filled."""
    cdef int number
    for number in range(bundle.count):
        copy_moments(&bundle.joint.block, bundle.strand + number, bundle.strand[number].block.effects.mean)


cdef void factorise_given_others(Bundle* bundle, int number) noexcept nogil:
    """Make one strand ready for a step, as `factorise` does a block that is alone."""
    cdef Block* joint = &bundle.joint.block
    cdef Strand* strand = bundle.strand + number
    cdef EffectsPrior prior = strand.block.ladder.replica[0].effects
    condition_joint_effects(bundle, number)
    fill_effects_covariance(joint, joint.shape.q)
    copy_moments(joint, strand, prior.centre)
    fill_root(prior.root, strand.block.effects.covariance, strand.block.shape.q)
    condition_effects(&strand.block, False)


cdef vd log_likelihood_of_strands(Bundle* bundle) noexcept nogil:
    """After `factorise_strands`."""
    cdef vd total = condition_effects(&bundle.joint.block, True)
    cdef int number
    for number in range(bundle.count):
        total += log_likelihood_at_zero_effects(&bundle.strand[number].block)
    return total
