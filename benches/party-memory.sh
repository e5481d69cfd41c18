#!/usr/bin/env bash
# The time and the peak memory of `submit`, and of a real node that fetches MACHINE, runs it, beats one
# liar and serves the result. It needs GNU time.
#
#   benches/party-memory.sh MACHINE MAX_STEPS [SNAPSHOT_BUDGET]
#
# The touched memory is the most that was resident of the node's unreserved mappings: the guest's RAM and drives.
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
"$prt" node --data-dir "$work/liar" --threads 1 --machine "$machine" --cheat reg:x0@20000000 >/dev/null &
"$prt" node --data-dir "$work/node" --snapshot-budget "$budget" >/dev/null &
node=$!
while awk '/^Rss:/ { rss = $2 } /^VmFlags:.* nr/ { sum += rss } END { print int(sum / 1024) }' "/proc/$node/smaps"; do
  sleep 0.5
done >"$work/touched" 2>/dev/null &
# A guest that fails or does not halt is still settled.
env time -o "$work/submit" -f '%e %M' "$prt" submit "$machine" --data-dir "$work/me" --max-steps "$steps" \
  --roster "$roster" --entry-window 1h --out "$work/out" >/dev/null 2>&1 || [ $? = 1 ]
tail -n 1 "$work/submit" | awk '{ print "submit took", $1, "s and", int($2 / 1024), "MiB" }'
echo "touched $(sort -n "$work/touched" | tail -n 1) MiB"
echo "peak $(($(awk '/VmHWM/ { print $2 }' "/proc/$node/status") >> 10)) MiB with a budget of $budget"
