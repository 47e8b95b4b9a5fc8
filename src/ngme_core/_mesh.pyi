from typing import Any

import numpy as np

from ngme_core.codes import Floats, Ints

TIE: float
CLOSED_SCHEME: int
CELL: np.dtype[Any]

class Mesher:
    first: Ints
    def __init__(
        self, scheme: int, lead_in: Floats, time: Floats, starts: Ints, origin: Floats, max_step: float, exact: bool
    ) -> None: ...
    def lay(self) -> tuple[Ints, np.ndarray]: ...
