"""Timing a whole command. Needs Linux or macOS."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

EVALFLEET = [str(Path(sys.executable).with_name("evalfleet"))]
# Installed packages come with their bytecode, so an editable one must be allowed to cache its own.
ENV = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


@dataclass
class Measure:
    wall_s: float
    cpu_s: float
    all_mb: float  # the peak of all its processes' resident memory together
    largest_mb: float  # the peak of the largest one


def measure(
    command: list[str],
    folder: Path,
    env: dict[str, str] | None = None,
    memory: bool = False,
    code: int = 0,
) -> Measure:
    """Watching memory takes CPU from the command, so it is done only when asked for."""
    before, start = _children_cpu(), time.perf_counter()
    together = largest = 0
    with (folder / "output.txt").open("w+b") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=ENV | (env or {}), stdout=output, stderr=output
        )
        while memory and process.poll() is None:
            with suppress(psutil.Error):
                top = psutil.Process(process.pid)
                sizes = [p.memory_info().rss for p in [top, *top.children(recursive=True)]]
                together, largest = max(together, sum(sizes)), max(largest, *sizes)
            time.sleep(0.05)
        process.wait()
        wall_s = time.perf_counter() - start
        if process.returncode != code:
            output.seek(0)
            raise SystemExit(f"{command} failed:\n{output.read().decode()[-3000:]}")
    return Measure(wall_s, _children_cpu() - before, together / 1e6, largest / 1e6)


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


@contextmanager
def serving(module: str, *arguments: object) -> Iterator[str]:
    """Run a server, and give the first line that it prints."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.kill()


def write_dataset(folder: Path, numbers: Iterable[int]) -> None:
    with (folder / "data.jsonl").open("w", encoding="utf-8") as file:
        for n in numbers:
            question = f"A shop sold {n} pens, then bought {n + 42}. How many more has it now?"
            file.write(json.dumps({"id": f"q{n}", "question": question, "answer": "42"}) + "\n")


def machine() -> str:
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"Python {platform.python_version()}"
    )


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
