# The interface of every build of kernels.pxi.

from collections.abc import Sequence

import numpy as np

from ngme_core.codes import Ahead, Families, Floats, Ints, Nodes
from ngme_core.state import State

LANE_COUNT: int
PROCESS_LIMIT: int
FAMILIES: dict[str, int]
PROCESSES: dict[str, tuple[int, int, int, int, Floats]]
ANSWER_COLUMNS: tuple[int, int, int, int, int, int]

class Packed:
    def __init__(
        self,
        kinds: Sequence[int],
        first: Ints,
        row: Ints,
        cells: np.ndarray,
        *y_X_D_and_observed: Floats | None,
        nodes: Nodes | None,
    ) -> None: ...
    def fresh_state(self) -> tuple[Floats, Floats]: ...

class Questions:
    out: Floats
    risks: Floats
    evidence: Floats
    def __init__(
        self,
        packed: Packed,
        first: Ints,
        at: Ints,
        opens: Ints,
        load: Floats,
        lag: Floats,
        offset: Floats,
        noise_scale: Floats,
        threshold: Floats,
        levels: Floats,
        draws: int,
        before: bool,
        with_noise: bool,
        ahead: Ahead | None,
    ) -> None: ...

def sample_gig(p: Floats, a: Floats, b: Floats, key: int, out: Floats) -> None: ...
def baseline_masses(knots: Sequence[float] | None, b: Floats, low: Floats, high: Floats) -> Floats: ...
def layout(
    leading: int, q: int, rates: Sequence[int]
) -> tuple[int, int, int, int, list[tuple[int, int, int, int]]]: ...
def transitions(code: int, cells: np.ndarray, rates: Sequence[float]) -> tuple[Floats, Floats, Floats]: ...
def prior(family: str, nu: float, h: Floats) -> Floats: ...
def traits(family: str) -> tuple[bool, float]: ...
def transport_of(family: str, nu: float, h: Floats, V: Floats) -> Floats: ...
def replica_count(families: Families, tempered: bool) -> int: ...
def state_width(packed: Packed) -> int: ...
def sweep(
    packed: Packed,
    families: Families,
    steered: bool,
    tempered: bool,
    from_jumps: bool,
    theta: Floats,
    subjects: Ints,
    weights: Floats,
    chunks: Ints,
    ticket: Ints,
    burn: int,
    sweeps: int,
    probe_every: int,
    key: int,
    state: State | None,
    scores: Floats,
    logliks: Floats | None,
    squares: Floats,
    changes: Floats,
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
    errors: Floats,
    ratios: Floats | None,
    effects: Floats | None,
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
