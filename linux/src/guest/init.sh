#!/bin/busybox sh
# shellcheck shell=dash
# Mounts the drives, runs the command, stores its result on the output drive as a tar archive, and powers
# off with the command's exit status. `helper capture` starts it, and records all that it prints.

# This sets `streams`, the address of that drive; `clock`; `stores`, which is `output` for a job and `root`
# for a step of a build; and the function `run`.
# shellcheck source=/dev/null
. /job
: "${streams:?}" "${clock:?}" "${stores:?}"

# The second argument tells the host how the job ended: 1 by itself, 2 for lack of memory.
power_off() {
    devmem $((streams + 16)) 32 "${2:-1}"
    devmem 0x100000 32 $(($1 == 0 ? 0x5555 : $1 << 16 | 0x3333))
    exit
}

fail() {
    echo "prt: $1" >&2
    power_off 125
}

# Once /proc is there, the shell finds the other applets of busybox by itself.
/bin/busybox mount -t proc proc /proc
mount -t devtmpfs devtmpfs /dev
exec </dev/null
for module in /modules/*; do
    insmod "$module" || fail "the kernel refused $module"
done
date -s "@$clock" >/dev/null
ip link set lo up
# With 127.0.0.1 alone, the C library tells many programs that there is no IPv4.
ip address add 127.0.1.1/8 dev lo
echo prt >/proc/sys/kernel/hostname
# Programs that reserve more than they use get it, and all that use too much end alike.
echo 1 >/proc/sys/vm/overcommit_memory
echo -1000 >/proc/self/oom_score_adj
# The drives appear a little after their driver has loaded.
tries=0
until [ -b /dev/pmem0 ] && [ -b /dev/pmem1 ] && [ -b /dev/pmem2 ]; do
    [ $((tries += 1)) -lt 10000 ] || fail "the machine lacks one of its drives"
    usleep 10000
done

# Not `dax`: this kernel miscounts the pages of such files on RISC-V.
{
    mount -t erofs -o ro /dev/pmem0 /system &&
        mount -t erofs -o ro /dev/pmem1 /own &&
        mount -t tmpfs -o size=80%,nr_inodes=0 tmpfs /scratch &&
        mkdir /scratch/upper /scratch/work /dev/shm /dev/pts &&
        mount -t overlay -o noatime,lowerdir=/own:/system,upperdir=/scratch/upper,workdir=/scratch/work overlay /root &&
        mount -t tmpfs -o "size=$(blockdev --getsize64 /dev/pmem2),nr_inodes=0" tmpfs /root/output &&
        mount -t proc proc /root/proc &&
        mount -t sysfs sysfs /root/sys &&
        mount -t devtmpfs devtmpfs /root/dev &&
        mount -t tmpfs tmpfs /root/dev/shm &&
        mount -t devpts -o gid=5,mode=620 devpts /root/dev/pts &&
        mount -t cgroup2 cgroup2 /groups &&
        ln -s /proc/self/fd /dev/fd &&
        ln -s fd/0 /dev/stdin && ln -s fd/1 /dev/stdout && ln -s fd/2 /dev/stderr &&
        echo +memory >/groups/cgroup.subtree_control &&
        mkdir /groups/job &&
        echo 1 >/groups/job/memory.oom.group
} || fail "the drives cannot be mounted"

# The shell's own word on a killed command would only confuse.
exec 3>&2 2>/dev/null
(
    exec 2>&3 3>&-
    echo 0 >/groups/job/cgroup.procs
    echo 0 >/proc/self/oom_score_adj
    run
)
status=$?
# What outlives the command, such as the `tee` of a redirection, gets a second. The host learns of the rest.
tries=0
while read -r _ </groups/job/cgroup.procs; do
    if [ $((tries += 1)) -gt 100 ]; then
        devmem $((streams + 24)) 32 "$(wc -l </groups/job/cgroup.procs)"
        break
    fi
    usleep 10000
done
# Nothing must change the output while it is stored.
kill -KILL -1
exec 2>&3
ending=1
while read -r event count; do
    [ "$event" != oom_kill ] || [ "$count" = 0 ] || status=137 ending=2
done </groups/job/memory.events

if [ "$stores" = root ]; then
    # A mount of its own shows the root without what is mounted inside it.
    if [ "$status" = 0 ]; then
        mount -o bind /root /system
        # These lists tell the host what the archive cannot hold.
        lost=/system/.prt-lost
        mkdir $lost
        (cd /scratch/upper && find . -type s -print0) >$lost/sockets
        (cd /scratch/upper && find . -print0 | xargs -0 /bin/helper attributes) >$lost/attributes
        (cd /root && find output dev/shm -mindepth 1 -print0) >$lost/mounted
        tar -C /system -cf /dev/pmem2 . || fail "the system has grown too large"
    fi
elif ! tar -C /root/output -cf /dev/pmem2 . || [ "$(stat -f -c %a /root/output)" = 0 ]; then
    # A part of an archive must not pass for the output.
    dd if=/dev/zero of=/dev/pmem2 bs=1024 count=1 2>/dev/null
    sync
    fail "the output drive is full: build the job with a larger --output-size"
fi
sync
power_off "$status" "$ending"
