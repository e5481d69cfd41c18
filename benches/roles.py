"""What the benchmarks of a network share: running `prt`, and its roles."""

import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PRT = os.path.abspath(os.environ.get("PRT", Path(__file__).parent / "../target/release/prt"))
MIB = 2**20


def prt(arguments: str, binary: str = PRT) -> Any:
    """Runs a command, and returns its JSON."""
    command = [binary, *shlex.split(arguments), "--json"]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    if ended.returncode != 0:
        sys.exit(f"prt {arguments}\n{ended.stderr}{ended.stdout}")
    return json.loads(ended.stdout)


def seconds_of(arguments: str, binary: str = PRT) -> float:
    start = time.perf_counter()
    prt(arguments, binary)
    return time.perf_counter() - start


@contextmanager
def role(name: str, flags: str) -> Iterator[tuple[str, int]]:
    """Runs a referee or a node, which logs to NAME.log. Yields its address and its process id."""
    command = [PRT, name, "--data-dir", name, *flags.split()]
    with open(f"{name}.log", "w") as log, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().decode().split()[1], process.pid
        finally:
            process.terminate()


def bytes_on_disk(folder: str) -> int:
    return sum(path.stat().st_blocks * 512 for path in Path(folder).rglob("*"))
