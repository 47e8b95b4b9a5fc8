"""What the kernels offer to Python. kernels.pyi has the signatures.

They know one model, for one subject. Its state s has r numbers of the processes and then q random effects, and
m = r + q. A step of the mesh has a cell of each process, and at most one row:

    cell:  s <- T s + b e,             e = mu (V - h) + sigma sqrt(V) N
    row:   y - x'beta = z's + Z / g,   Z = mu (V - 1) + sigma sqrt(V) N

Each row has one of the model's noises, and 1 / g is its noise scale. The kernels multiply each row by its g, and so
give all rows of a noise the same Z. z has the row's d at the effects, and a loading at the level of each process. That
is 1 for a process of the row's noise, 0 for one of another noise, and a parameter for a shared one. In a joint model a
step may end in a node of the event's hazard, in place of a row; see inputs/event.pxd.

A subject with no process is also an integral over the effects alone; see integrals/integrand.pxd.

tests/plain.py does the same sums in NumPy.
"""

from ngme_core.lanes.families.gig import sample_gig
from ngme_core.lanes.families.priors import FAMILIES, can_reach_zero, prior
from ngme_core.lanes.families.transport import furthest_shift, transport_of
from ngme_core.lanes.fitting.sweep import LANE_COUNT, sweep
from ngme_core.lanes.inputs.baseline import baseline_masses
from ngme_core.lanes.inputs.cohort import Packed
from ngme_core.lanes.inputs.event import CAUSE_LIMIT
from ngme_core.lanes.inputs.layout import NOISE_LIMIT, PROCESS_LIMIT, layout
from ngme_core.lanes.inputs.setup import replica_count
from ngme_core.lanes.integrals.integrate import EFFECT_LIMIT, ROW_KINDS, TABLE_CELLS, integrate, marginals
from ngme_core.lanes.prediction.answers import summarise_mixtures
from ngme_core.lanes.prediction.filter import forward, state_width
from ngme_core.lanes.prediction.questions import ANSWER_COLUMNS, Questions
from ngme_core.lanes.prediction.smoother import smooth
from ngme_core.lanes.processes.definitions import PROCESSES
from ngme_core.lanes.processes.transitions import transitions

__all__ = [
    "ANSWER_COLUMNS",
    "CAUSE_LIMIT",
    "EFFECT_LIMIT",
    "FAMILIES",
    "LANE_COUNT",
    "NOISE_LIMIT",
    "PROCESSES",
    "PROCESS_LIMIT",
    "ROW_KINDS",
    "TABLE_CELLS",
    "Packed",
    "Questions",
    "baseline_masses",
    "can_reach_zero",
    "forward",
    "furthest_shift",
    "integrate",
    "layout",
    "marginals",
    "prior",
    "replica_count",
    "sample_gig",
    "smooth",
    "state_width",
    "summarise_mixtures",
    "sweep",
    "transitions",
    "transport_of",
]
