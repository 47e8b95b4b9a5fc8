# The interface of every build of kernels.pxi.

from ngme_core.codes import Floats, Ints

LANE_COUNT: int

class Packed:
    def __init__(self, kind: int, first: Ints, row: Ints, cells: Floats, y: Floats, X: Floats, D: Floats) -> None: ...

class Questions:
    out: Floats
    def __init__(
        self,
        packed: Packed,
        first: Ints,
        at: Ints,
        opens: Ints,
        load: Floats,
        offset: Floats,
        lag: float,
        threshold: Floats,
        levels: Floats,
        draws: int,
        before: bool,
        with_noise: bool,
    ) -> None: ...

def sample_gig(p: Floats, a: Floats, b: Floats, key: int, out: Floats) -> None: ...
def transitions(kind: int, cells: Floats, kappa: float) -> Floats: ...
def transport_of(family: int, nu: float, h: Floats, V: Floats) -> Floats: ...
def sweep(
    packed: Packed,
    codes: tuple[int, ...],
    theta: Floats,
    subjects: Ints,
    weights: Floats,
    chunks: Ints,
    ticket: Ints,
    burn: int,
    sweeps: int,
    probe_every: int,
    key: int,
    ratios: Floats | None,
    carried: Floats | None,
    scores: Floats,
    logliks: Floats | None,
    squares: Floats,
    changes: Floats,
) -> None: ...
def smooth(
    questions: Questions,
    codes: tuple[int, ...],
    theta: Floats,
    subjects: Ints,
    ticket: Ints,
    burn: int,
    components: int,
    key: int,
    ratios: Floats | None,
    effects: Floats | None,
) -> None: ...
def forward(
    questions: Questions,
    codes: tuple[int, ...],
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
    family: int,
    sigma: float,
    mu: float,
    nu: float,
    key: int,
) -> None: ...
