"""Each part of the package imports only those above it, and no modules import each other in a circle."""

import ast
import graphlib
import re
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src"
ORDER = ["errors", "spec", "tables", "design", "model", "engine", "inference", "prediction", "state", "reports"]
ORDER += ["comparison", "storage", "result", "api", "arrays", "datasets", "cli", "__main__"]


def module_of(path):
    return ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")


PATHS = {module_of(path): path for path in SOURCE.rglob("*.py*") if path.suffix in (".py", ".pyi")}


def imported_by(path):
    """Also within a function, or only for the type checker."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in PATHS else node.module for name in names}
    return found & PATHS.keys()


# A compiled module is known by its stub, whose imports only name the types of its arguments.
IMPORTS = {module: imported_by(path) if path.suffix == ".py" else set() for module, path in PATHS.items()}


def rank(module):
    """The core comes first. The public names of `ngme` itself are for the command line."""
    package, *parts = module.split(".")
    if package == "ngme_core":
        return -1
    return ORDER.index(parts[0] if parts else "cli")


def test_each_part_imports_only_those_above_it():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert len(pairs) > 500
    assert [(module, other) for module, other in pairs if rank(other) > rank(module)] == []


def test_there_is_no_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == PATHS.keys()


LANES = SOURCE / "ngme_core" / "lanes"
KERNEL_ORDER = ["vectors", "statespace", "families", "processes", "inputs", "block", "conditional", "scores"]
KERNEL_ORDER += ["samplers", "fitting", "integrals", "prediction"]


def cimports():
    """For each kernel module, as (folder, name), the others that its source or its header cimports."""
    found = {}
    for path in [*LANES.glob("*/*.pyx"), *LANES.glob("*/*.pxd")]:
        others = re.findall(r"^from ngme_core\.lanes\.(\w+)\.(\w+) cimport", path.read_text(encoding="utf-8"), re.M)
        found.setdefault((path.parent.name, path.stem), set()).update(others)
    return found


def test_each_folder_of_kernels_cimports_only_those_above_it():
    pairs = [(module, other) for module, others in cimports().items() for other in others]
    assert len(pairs) > 300
    assert [pair for pair in pairs if KERNEL_ORDER.index(pair[1][0]) > KERNEL_ORDER.index(pair[0][0])] == []


def test_the_kernels_have_no_circle():
    assert set(graphlib.TopologicalSorter(cimports()).static_order()) == cimports().keys()


def test_prediction_and_fitting_compile_apart():
    of_prediction = [others for (folder, _), others in cimports().items() if folder == "prediction"]
    assert "fitting" not in {folder for others in of_prediction for folder, _ in others}
