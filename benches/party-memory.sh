#!/usr/bin/env bash
# The time and the peak memory of `submit`, and of a real node that fetches MACHINE, runs it, beats one
# liar and serves the result. It needs GNU time.
#
#   benches/party-memory.sh MACHINE MAX_STEPS [SNAPSHOT_BUDGET]
#
# The touched memory is the resident part of the node's largest unnamed mapping, which is the guest's RAM.
# The liar has the machine already, and runs it on one of the cores.
set -euo pipefail
prt=${PRT:-prt} machine=$1 steps=$2 budget=${3:-512MiB}
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$work"' EXIT
id() { "$prt" id --data-dir "$work/$1"; }

mkfifo "$work/address"
"$prt" bootstrap >"$work/address" 2>/dev/null &
read -r _ PRT_BOOTSTRAP <"$work/address"
PRT_REFEREE=$(id referee)
export PRT_BOOTSTRAP PRT_REFEREE RUST_LOG=prt=error
roster="$(id node),$(id liar)"
"$prt" referee --data-dir "$work/referee" --allow "$(id me)" >/dev/null &
"$prt" node --data-dir "$work/liar" --threads 1 --machine "$machine" --cheat reg:x0@300000000 >/dev/null &
"$prt" node --data-dir "$work/node" --snapshot-budget "$budget" >/dev/null &
node=$!
# A guest that fails or does not halt is still settled.
env time -o "$work/submit" -f '%e %M' "$prt" submit "$machine" --data-dir "$work/me" --max-steps "$steps" \
  --roster "$roster" --entry-window 1h --out "$work/out" 2>/dev/null || [ $? = 1 ]
tail -n 1 "$work/submit" | awk '{ print "submit took", $1, "s and", int($2 / 1024), "MiB" }'
awk '/^[0-9a-f]+-/ { unnamed = NF == 5 } /^Size:/ { size = $2 }
  /^Rss:/ && unnamed && size > largest { largest = size; rss = $2 }
  END { print "touched", int(rss / 1024), "MiB" }' "/proc/$node/smaps"
echo "peak $(($(awk '/VmHWM/ { print $2 }' "/proc/$node/status") >> 10)) MiB with a budget of $budget"
