"""What the benchmarks and studies share."""

import os
import platform
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import ngme_core
from ngme_core.threads import available_threads

DOCS = Path(__file__).resolve().parent.parent / "docs"


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest time in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        best = min(best, time.perf_counter() - start)
    return best, result


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    with ProcessPoolExecutor(available_threads()) as pool:
        return list(pool.map(function, items))


def hardware() -> str:
    cpu = platform.processor() or platform.machine()
    if os.path.exists("/proc/cpuinfo"):
        cpu = next(iter(re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())), cpu)
    return f"{cpu}, {available_threads()} cores, the {ngme_core.BUILD} build, Python {platform.python_version()}"


def table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print a result, and with `write` put it between the page's two markers of this name."""
    print(text, end="\n\n", flush=True)
    if write:
        path, marks = DOCS / page, (f"<!-- {name} -->", f"<!-- /{name} -->")
        before, rest = path.read_text().split(marks[0])
        path.write_text(f"{before}{marks[0]}\n{text}\n{marks[1]}{rest.split(marks[1])[1]}")
