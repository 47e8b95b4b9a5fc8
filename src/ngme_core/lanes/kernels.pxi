# The vectorised kernels. This file is compiled once for each instruction set.
#
# They know one model, for one subject. Its state s has r numbers of the processes, then q random effects; m = r + q.
# A step of the mesh has a cell of each process, and at most one row:
#
#     cell:  s <- T s + b e,     e = mu (V - h) + sigma sqrt(V) N
#     row:   y - x'beta = z's + Z / g,     Z = mu (V - 1) + sigma sqrt(V) N
#
# z is 1 at the level of each process, and the row's d at the effects. 1 / g is the row's noise scale. The kernels
# multiply each row by its g, and so give all rows the same Z. tests/plain.py does the same sums in NumPy.
#
# In a joint model a step may end in a node of the event's hazard, in place of a row; see event/nodes.pxi.

import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, exp, fabs, isnan, lgamma, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from ngme_core.cells cimport ELEMENTS, EVEN, PAIRED, SPREAD, MeshCell

LANE_COUNT = LANES

include "vectors/simd.pxi"
include "vectors/state.pxi"
include "vectors/truncated.pxi"

include "families/gig.pxi"
include "families/gig_arrays.pxi"
include "families/definitions.pxi"
include "families/priors.pxi"
include "families/mixing.pxi"
include "families/transport.pxi"
include "families/inverse_gaussian.pxi"
include "families/quadrature.pxi"

include "processes/dynamics.pxi"
include "processes/galerkin.pxi"
include "processes/definitions.pxi"

include "event/baseline.pxi"
include "event/nodes.pxi"

include "sweep/inputs.pxi"
include "sweep/effects.pxi"
include "event/hazard.pxi"
include "tempering/heat.pxi"
include "tempering/swap.pxi"
include "tempering/ladder.pxi"
include "sweep/block.pxi"
include "sweep/latent.pxi"
include "sweep/factor.pxi"
include "sweep/likelihood.pxi"
include "sweep/moments.pxi"
include "sweep/score.pxi"
include "sweep/steer.pxi"
include "sweep/shared_noise.pxi"
include "sweep/pairs.pxi"
include "sweep/collapsed.pxi"
include "sweep/gibbs.pxi"
include "event/path.pxi"
include "event/tilt.pxi"
include "sweep/sweep.pxi"

include "prediction/nodes.pxi"
include "prediction/questions.pxi"
include "prediction/mixture.pxi"
include "prediction/smooth.pxi"
include "prediction/survival.pxi"
include "prediction/cloud.pxi"
include "prediction/outlook.pxi"
include "prediction/propagate.pxi"
include "prediction/assimilate.pxi"
include "prediction/filter.pxi"
