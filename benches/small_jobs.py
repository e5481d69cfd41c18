#!/usr/bin/env python3
"""What many small jobs cost: their time through one node, and that node's disk, CPU and memory as it ages.

Usage: benches/small_jobs.py PRT_OF_RELEASE_2. It needs release builds of both, and the tools of `prt linux build`.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

from roles import MIB, bytes_on_disk, prt, role, seconds_of

BUILD = "linux build --run 'wc -c <number >/output/bytes' --input inputs/0"
JOBS = 100
KEPT = 500
SAMPLE = 30
IDLE_SECONDS = 60


def cpu_seconds(process: int) -> float:
    fields = Path(f"/proc/{process}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory_mib(process: int) -> float:
    return int(Path(f"/proc/{process}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / MIB


def measure(release_2: str) -> None:
    inputs = [f"inputs/{number}" for number in range(1 + JOBS + KEPT + 3 * SAMPLE)]
    for path in inputs:
        Path(path).mkdir(parents=True)
        Path(path, "number").write_text(path)
    prt(f"{BUILD} --out job")
    prt(f"{BUILD} --out old", release_2)
    print(f"steps: {prt('run job')['steps']}, and in release 2 {prt('run old', release_2)['steps']}")
    local = sum(seconds_of("run old", release_2) for _ in range(JOBS))
    print(f"{JOBS} local runs of release 2's job: {local:.1f} s")

    me, party = (prt(f"id --data-dir {name}")["peer_id"] for name in ["me", "node"])
    with role("referee", f"--allow {me}") as (referee, _), role("node", f"--referee {referee}") as (_, node):
        flags = f"--referee {referee} --data-dir me --roster {party} --out results"

        def submit(what: str, count: int, program: str = "job", more: str = "") -> None:
            names = " ".join(inputs.pop() for _ in range(count))
            disk, cpu = bytes_on_disk("node"), cpu_seconds(node)
            seconds = seconds_of(f"submit {program} {flags} {more} --inputs {names}")
            disk_each = (bytes_on_disk("node") - disk) / MIB / count
            cpu_each = (cpu_seconds(node) - cpu) / count
            print(f"{what}: {seconds:.1f} s; for each, {disk_each:.1f} MiB and {cpu_each:.3f} s of the node's CPU")

        submit(f"{JOBS} jobs through a new node", JOBS)
        submit(f"{SAMPLE} more, one by one", SAMPLE, more="--at-once 1")
        submit(f"{KEPT} more", KEPT)
        submit(f"{SAMPLE} more, one by one", SAMPLE, more="--at-once 1")
        prt("linux build --run 'cksum number >/output/sum' --out other")
        submit("a job of another command", 1, "other")
        print(f"jobs that the node keeps: {len(list(Path('node/disputes').glob('*.done')))}")
        time.sleep(IDLE_SECONDS)
        print(f"its memory after {IDLE_SECONDS} idle seconds: {memory_mib(node):.0f} MiB")


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    release_2 = os.path.abspath(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        measure(release_2)


if __name__ == "__main__":
    main()
