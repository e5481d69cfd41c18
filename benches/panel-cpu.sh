#!/usr/bin/env bash
# The CPU seconds that a node spends on a job with one referee and with three, by turns.
# Usage: benches/panel-cpu.sh MACHINE [LIARS [ROUNDS]]
set -euo pipefail
prt=${PRT:-$(dirname "$0")/../target/release/prt}
for _ in $(seq "${3:-5}"); do
  for referees in 1 3; do
    "$prt" testnet "$1" --referees "$referees" --dishonest "${2:-0}" --json 2>/dev/null |
      python3 -c 'import json, sys
report = json.load(sys.stdin)
assert report["honest_won"]
print(len(report["referees"]), "referees:", report["honest_usage"]["cpu_seconds"], "s")'
  done
done
