"""Linear mixed-effects models whose random effects, process and noise may each be heavy-tailed or skewed.

The names exported here, with `ngme.arrays` and `ngme.datasets`, are the public API.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ngme import arrays as arrays
    from ngme import datasets as datasets
    from ngme.api import fit as fit
    from ngme.errors import ConvergenceWarning as ConvergenceWarning
    from ngme.errors import NgmeError as NgmeError
    from ngme.errors import NgmeWarning as NgmeWarning
    from ngme.model.density import total_variation as total_variation
    from ngme.model.event import Event as Event
    from ngme.model.families import GAL as GAL
    from ngme.model.families import NIG as NIG
    from ngme.model.families import Cauchy as Cauchy
    from ngme.model.families import Normal as Normal
    from ngme.model.families import StudentT as StudentT
    from ngme.model.processes import CustomProcess as CustomProcess
    from ngme.model.processes import DampedOscillator as DampedOscillator
    from ngme.model.processes import Exponential as Exponential
    from ngme.model.processes import IntegratedRandomWalk as IntegratedRandomWalk
    from ngme.model.processes import Matern as Matern
    from ngme.model.processes import RandomWalk as RandomWalk
    from ngme.model.repeated import Repeated as Repeated
    from ngme.result import Fit as Fit
    from ngme.result import compare as compare
    from ngme.result import load as load
    from ngme.spec import Control as Control
    from ngme.tables.readers import read as read

__version__ = "0.1.0"

# Each is imported on first use, so that the command line can give its help without NumPy.
_EXPORTS = {
    "api": ["fit"],
    "tables.readers": ["read"],
    "errors": ["ConvergenceWarning", "NgmeError", "NgmeWarning"],
    "spec": ["Control"],
    "model.density": ["total_variation"],
    "model.event": ["Event"],
    "model.families": ["GAL", "NIG", "Cauchy", "Normal", "StudentT"],
    "model.processes": [
        "CustomProcess",
        "DampedOscillator",
        "Exponential",
        "IntegratedRandomWalk",
        "Matern",
        "RandomWalk",
    ],
    "model.repeated": ["Repeated"],
    "result": ["Fit", "compare", "load"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
_PUBLIC_MODULES = ["arrays", "datasets"]

__all__ = sorted([*_MODULE_OF, *_PUBLIC_MODULES])


def __getattr__(name: str) -> object:
    if name in _MODULE_OF:
        module = importlib.import_module(f"ngme.{_MODULE_OF[name]}")
        value = getattr(module, name)
    elif name in _PUBLIC_MODULES or name == "errors":
        value = importlib.import_module(f"ngme.{name}")
    else:
        raise AttributeError(f"module 'ngme' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
