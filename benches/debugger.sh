#!/usr/bin/env bash
# The seconds that GDB takes to go back from each of these steps of a machine.
# Usage: benches/debugger.sh MACHINE STEP...
set -euo pipefail
prt=${PRT:-$(dirname "$0")/../target/release/prt}
machine=$1
shift
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
cat >"$scratch/commands" <<'END'
python
import time
def measure(name, command):
    start = time.monotonic()
    gdb.execute(command, to_string=True)
    print(f"time: {time.monotonic() - start:.3f} s, {name}")
measure("the first reverse step", "reverse-stepi")
measure("1,000 more", "reverse-stepi 1000")
gdb.execute("tbreak *$stvec")
measure("reverse continue to the last trap", "reverse-continue")
measure("reverse continue to the start", "reverse-continue")
end
END
for step in "$@"; do
  echo "step $step"
  : >"$scratch/log"
  "$prt" step "$machine" --at "$step" --gdb 0 >/dev/null 2>"$scratch/log" &
  until grep -q 'target remote' "$scratch/log"; do
    kill -0 $!
    sleep 0.1
  done
  gdb-multiarch -nx -batch -ex "$(grep -o 'target remote.*' "$scratch/log")" -x "$scratch/commands" 2>&1 | grep '^time: '
  wait
done
