"""The vectorised kernels, in the fastest build that this processor runs.

The environment variable NGME_BUILD (avx512, avx2 or baseline) chooses another.
"""

import importlib
import os
from typing import TYPE_CHECKING

from ngme_core._cpu import builds

BUILD = os.environ.get("NGME_BUILD") or builds()[0]
if BUILD not in builds():
    raise ImportError(f"NGME_BUILD is {BUILD!r}, but this processor runs only {', '.join(builds())}")

if TYPE_CHECKING:
    from . import kernels as kernels
    from . import kernels as narrow_kernels
else:
    kernels = importlib.import_module(f"ngme_core.lanes._{BUILD}")
    narrow_kernels = importlib.import_module("ngme_core.lanes._baseline")  # two lanes

__all__ = ["BUILD", "kernels", "narrow_kernels"]
