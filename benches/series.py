#!/usr/bin/env python3
"""What a series of jobs costs: a node's traffic and disk with 1 GiB of state, and the checks of certificates and proofs.

Usage: benches/series.py [state] [proofs]. It needs a release build, and the tools of `prt linux build`.
"""

import os
import re
import statistics
import sys
import tempfile
from pathlib import Path

from roles import MIB, bytes_on_disk, prt, role, seconds_of

JOBS = 12
FILES = 100_000

# The first job writes 1 GiB of rows that share no page. Each later one changes the row that its input names.
PROGRAM = """import sqlite3
row = int(open('/input/row').read())
database = sqlite3.connect('/state/rows.db')
if row == 0:
    database.execute('CREATE TABLE data (id INTEGER PRIMARY KEY, bytes)')
    database.executemany('INSERT INTO data VALUES (?, ?)', ((at, at.to_bytes(4) * 250) for at in range(2**20)))
else:
    database.execute('UPDATE data SET bytes = zeroblob(1000) WHERE id = ?', (row,))
database.commit()
"""


def measure_state() -> None:
    Path("rows.py").write_text(PROGRAM)
    build = "linux build --package python3 --root . --run 'python3 /rows.py' --state-size 1152MiB --out job"
    program = prt(build)["program_hash"]
    me, node = (prt(f"id --data-dir {name}")["peer_id"] for name in ["me", "node"])
    with role("referee", f"--allow {me}") as (referee, _), role("node", f"--referee {referee}"):
        print("job  fetched MiB  stored MiB  seconds")
        for job in range(JOBS):
            Path("row").write_text(str(job * 80_021))
            after = f"--after {job - 1}.json" if job else ""
            before = bytes_on_disk("node")
            seconds = seconds_of(
                f"submit job --input row {after} --referee {referee} --data-dir me --roster {node} "
                f"--certificate {job}.json"
            )
            chunks = int(re.findall(r"chunks_fetched=(\d+)", Path("node.log").read_text())[-1])
            stored = (bytes_on_disk("node") - before) / MIB
            print(f"{job:3}  {chunks * 4096 / MIB:11.2f}  {stored:10.2f}  {seconds:7.1f}", flush=True)
    certificates = " ".join(f"{job}.json" for job in range(JOBS))
    inputs = " ".join(f"--input {prt(f'verify {job}.json --referee {referee}')['input_hash']}" for job in range(JOBS))
    verify = f"verify {certificates} --referee {referee} --require {node} --strict --program {program} {inputs}"
    times = [1000 * seconds_of(verify) for _ in range(50)]
    print(f"verify of {JOBS} certificates: median {statistics.median(times):.1f} ms, longest {max(times):.1f} ms")
    print(f"a certificate: {Path('1.json').stat().st_size} bytes")


def measure_proofs() -> None:
    Path("data/all").mkdir(parents=True)
    for number in range(FILES):
        Path(f"data/all/{number:06}.csv").write_text(f"{number:06}")
    prt("linux build --input data --ram 2GiB --output-size 512MiB --run 'cp -r all /output' --out job")
    print(f"a job that copies {FILES} files: {prt('run job --store end.image')['steps']} steps")
    for machine, flag in [("job", "--input-file"), ("end.image", "--file")]:
        seconds = seconds_of(f"prove {machine} {flag} all --out proofs")
        sizes = [path.stat().st_size - 6 for path in Path("proofs").iterdir()]
        print(f"{flag}: {len(sizes)} proofs in {seconds:.1f} s; bytes beyond the file: ", end="")
        print(f"median {statistics.median(sizes):.0f}, most {max(sizes)}")


def main() -> None:
    parts = {"state": measure_state, "proofs": measure_proofs}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            parts[name]()


if __name__ == "__main__":
    main()
