"""The vectorised kernels, in the fastest build that this processor runs.

The environment variable NGME_BUILD (avx512, avx2 or baseline) chooses another.
"""

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING

from ngme_core import _cpu

# Fastest first. A developer's install has only one.
BUILDS = [name for name in _cpu.builds() if importlib.util.find_spec(f"ngme_core.lanes._{name}")]
if not BUILDS:
    raise ImportError("ngme was compiled only for instructions that this processor lacks; install it again")

BUILD = os.environ.get("NGME_BUILD") or BUILDS[0]
if BUILD not in BUILDS:
    raise ImportError(f"NGME_BUILD is {BUILD!r}, but only these builds run here: {', '.join(BUILDS)}")

if TYPE_CHECKING:
    from . import kernels as kernels
    from . import kernels as narrow_kernels
else:
    kernels = importlib.import_module(f"ngme_core.lanes._{BUILD}")
    narrow_kernels = importlib.import_module(f"ngme_core.lanes._{BUILDS[-1]}")  # the fewest lanes

__all__ = ["BUILD", "BUILDS", "kernels", "narrow_kernels"]
