# The interface of every build of the kernels.

from collections.abc import Sequence
from typing import Any

import numpy as np

from ngme_core.banded import Results, Run, Task
from ngme_core.codes import Baselines, Families, Floats, Ints, Observed
from ngme_core.integrals import Accuracy, Integrands, Means
from ngme_core.mesh import Mesh
from ngme_core.predictive import Asked, Smoothed
from ngme_core.strands import JointEffects, Strand

LANE_COUNT: int
PROCESS_LIMIT: int
NOISE_LIMIT: int
CAUSE_LIMIT: int
EFFECT_LIMIT: int
ROW_KINDS: tuple[int, int, int, int]
TABLE_CELLS: tuple[int, int]
FAMILIES: dict[str, int]
PROCESSES: dict[str, dict[str, Any]]
ANSWER_COLUMNS: tuple[int, int, int, int, int, int]

class Packed:
    def __init__(self, mesh: Mesh, y: Floats, X: Floats, D: Floats, observed: Observed) -> None: ...

class Questions:
    out: Floats
    risks: Floats
    evidence: Floats
    def __init__(self, packed: Packed, asked: Asked) -> None: ...

def sample_gig(p: Floats, a: Floats, b: Floats, key: int, out: Floats) -> None: ...
def baseline_masses(baselines: Baselines, all_b: Floats, stratum: Ints, low: Floats, high: Floats) -> Floats: ...
def layout(leading: int, q: int, rates: Sequence[int], shared: Sequence[bool], noises: int) -> dict[str, Any]: ...
def transitions(code: int, cells: np.ndarray, rates: Sequence[float]) -> tuple[Floats, Floats, Floats]: ...
def prior(family: str, nu: float, h: Floats) -> Floats: ...
def can_reach_zero(family: str) -> bool: ...
def furthest_shift(family: str) -> float: ...
def transport_of(family: str, nu: float, h: Floats, V: Floats) -> Floats: ...
def replica_count(families: Families, tempered: bool) -> int: ...
def state_width(packed: Packed) -> int: ...
def sweep(
    strands: Sequence[Strand], joint: JointEffects | None, run: Run, task: Task, results: Results, ticket: Ints
) -> None: ...
def integrate(
    integrands: Integrands, first: Ints, last: Ints, accuracy: Accuracy, results: Means, ticket: Ints
) -> None: ...
def marginals(
    integrands: Integrands,
    first: Ints,
    last: Ints,
    accuracy: Accuracy,
    directions: Floats,
    values: Floats,
    masses: Floats,
) -> None: ...
def smooth(
    questions: Questions,
    families: Families,
    theta: Floats,
    subjects: Ints,
    ticket: Ints,
    components: int,
    spacing: int,
    tempered: bool,
    key: int,
    results: Smoothed,
) -> None: ...
def forward(
    questions: Questions,
    families: Families,
    theta: Floats,
    subjects: Ints,
    ticket: Ints,
    particles: int,
    key: int,
    logliks: Floats,
    state: Floats | None,
    resume: bool,
) -> None: ...
def summarise_mixtures(
    questions: Questions,
    means: Floats,
    variances: Floats,
    shared_V: Floats | None,
    subject: Ints,
    family: str,
    sigma: float,
    mu: float,
    nu: float,
    key: int,
) -> None: ...
