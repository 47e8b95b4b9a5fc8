# Codes and layouts that the kernels share. codes.py repeats the first two for Python.

cdef enum:
    NORMAL, NIG, GAL, STUDENT, CAUCHY

cdef enum:
    NO_PROCESS, RANDOM_WALK, INTEGRATED_WALK, EXPONENTIAL, CAUSAL_MATERN, GALERKIN_MATERN

# The four numbers of a mesh cell.
cdef enum:
    WIDTH, MASS, MARK, REACH, CELL_SIZE

# The kernel's parameters are beta (p), the effects' root (q × q, by rows), their mu (q), and then these.
cdef enum:
    EFFECTS_LOG_NU, PROCESS_LOG_SIGMA, PROCESS_MU, PROCESS_LOG_NU, LOG_KAPPA
    NOISE_LOG_SIGMA, NOISE_MU, NOISE_LOG_NU, SCALARS
