# The vectorised kernels. This file is compiled once for each instruction set.

import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, exp, fabs, isnan, lgamma, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memcpy

from ngme_core.codes cimport *

cdef double FLAT_PRIOR_SD = 1e10

LANE_COUNT = LANES

include "simd.pxi"
include "gig.pxi"
include "gig_arrays.pxi"
include "priors.pxi"
include "mixing.pxi"
include "transport.pxi"
include "inverse_gaussian.pxi"
include "transition.pxi"
include "state.pxi"
include "quadrature.pxi"
include "effects.pxi"
include "block.pxi"
include "factor.pxi"
include "likelihood.pxi"
include "score.pxi"
include "steer.pxi"
include "shared_noise.pxi"
include "pairs.pxi"
include "collapsed.pxi"
include "gibbs.pxi"
include "cohort.pxi"
include "sweep.pxi"
include "nodes.pxi"
include "mixture.pxi"
include "smooth.pxi"
include "cloud.pxi"
include "outlook.pxi"
include "propagate.pxi"
include "assimilate.pxi"
include "filter.pxi"
