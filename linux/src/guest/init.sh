#!/bin/busybox sh
# shellcheck shell=dash
# Mounts the drives, runs the command, stores its result on the output drive, and powers off with the command's
# exit status. `helper capture` starts it, and records all that it prints.

# This sets `clock`; `stores`, which is `job`, or for a step of a build `output` or `root`; and for each drive its
# number, and its address and length in hex. A drive that the machine lacks has no number.
# shellcheck source=/dev/null
. /settings
: "${clock:?}" "${file_time:?}" "${stores:?}" "${last_number:?}" "${streams_start:?}" "${streams_number:?}"
: "${output_start:?}" "${output_length:?}" "${input_number=}" "${input_start=}" "${input_length=}"
: "${state_number=}" "${state_start=}" "${command_number:?}" "${command_start:?}"
streams=0x$streams_start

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

load_modules() {
    for module in "/modules/$1"-*; do
        insmod "$module" ${2:+"$2"} || fail "the kernel refused $module"
    done
}

# Once /proc is there, the shell finds the other applets of busybox by itself.
/bin/busybox mount -t proc proc /proc
mount -t devtmpfs devtmpfs /dev
exec </dev/null
load_modules boot
[ -z "$input_number" ] || load_modules input max_loop=1
[ -z "$state_number" ] || load_modules state
ip link set lo up
# With 127.0.0.1 alone, the C library tells many programs that there is no IPv4.
ip address add 127.0.1.1/8 dev lo
echo prt >/proc/sys/kernel/hostname
# Programs that reserve more than they use get it, and all that use too much end alike.
echo 1 >/proc/sys/vm/overcommit_memory
echo 1 >/proc/sys/kernel/print-fatal-signals
echo -1000 >/proc/self/oom_score_adj
# The drives appear a little after their driver has loaded.
tries=0
number=0
while [ $number -le "$last_number" ]; do
    if [ -b /dev/pmem$number ]; then
        number=$((number + 1))
    else
        [ $((tries += 1)) -lt 10000 ] || fail "the machine lacks one of its drives"
        usleep 10000
    fi
done
# The kernel finishes its own start-up work meanwhile, which each job would otherwise pay for.
sleep 3
date -s "@$clock" >/dev/null
{
    mount -t tmpfs -o size=80%,nr_inodes=0 tmpfs /scratch &&
        mkdir /scratch/upper /scratch/work /dev/shm /dev/pts &&
        mount -t tmpfs tmpfs /dev/shm &&
        mount -t devpts -o gid=5,mode=620 devpts /dev/pts &&
        mount -t cgroup2 cgroup2 /groups &&
        ln -s /proc/self/fd /dev/fd &&
        ln -s fd/0 /dev/stdin && ln -s fd/1 /dev/stdout && ln -s fd/2 /dev/stderr &&
        echo +memory >/groups/cgroup.subtree_control &&
        mkdir /groups/job &&
        echo 1 >/groups/job/memory.oom.group
} || fail "the guest's own file systems cannot be mounted"

# A build boots with empty drives, and `booted.rs` keeps the machine as it halts here. Each job goes on from this
# line with its own drives, so nothing above may leave a drive open or cached.
[ "$(devmem $((0x$command_start)) 8)" != 0x00 ] || devmem 0x100000 32 0xb0073333

# This defines the function `run`.
# shellcheck source=/dev/null
. "/dev/pmem$command_number"

# The input's layer has only the folder /input, where the program has nothing.
layers=/own:/system
if [ -n "$input_number" ]; then
    /bin/helper input "$input_start" "$input_length" "$file_time" >/input.erofs || power_off 125
    if [ -s /input.erofs ]; then
        { losetup /dev/loop0 /input.erofs && mount -t erofs -o "ro,device=/dev/pmem$input_number" /dev/loop0 /data; } ||
            fail "the input drive cannot be mounted"
        layers=/data:$layers
    fi
fi

# Not `dax`: this kernel miscounts the pages of such files on RISC-V.
{
    mount -t erofs -o ro /dev/pmem0 /system &&
        mount -t erofs -o ro /dev/pmem1 /own &&
        mount -t overlay -o "noatime,lowerdir=$layers,upperdir=/scratch/upper,workdir=/scratch/work" overlay /root &&
        mount -t tmpfs -o "size=$((0x$output_length)),nr_inodes=0" tmpfs /root/output &&
        mount -t proc proc /root/proc &&
        mount -t sysfs sysfs /root/sys &&
        mount -o rbind /dev /root/dev
} || fail "the drives cannot be mounted"

# The first job finds the state drive all zeros. It needs no journal, since only a job that ends well leaves a state.
if [ -n "$state_number" ]; then
    is_new=false
    if [ "$(devmem $((0x$state_start + 1024)) 32)" = 0x00000000 ]; then
        is_new=true
        mke2fs -b 4096 -I 256 -i 8192 -m 0 "/dev/pmem$state_number" >/dev/null || fail "the state drive cannot be formatted"
    fi
    # With delayed allocation, a write could succeed and find no room later.
    mount -t ext4 -o noatime,nodev,nosuid,nodelalloc,errors=panic "/dev/pmem$state_number" /root/state ||
        fail "the state drive cannot be mounted"
    if $is_new; then rmdir /root/state/lost+found; fi
fi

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
# The host reads the kernel's reports of fatal signals from the rest of the streams drive's first page.
if [ "$status" -gt 128 ]; then
    dmesg | grep -E 'fatal signal| Comm: | epc : | badaddr: ' | tail -n 16 | tail -c 3584 >/signals
    dd if=/signals of="/dev/pmem$streams_number" bs=512 seek=1 conv=sync,notrunc oflag=direct status=none
fi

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
elif [ "$stores" = output ]; then
    tar -C /root/output -cf /dev/pmem2 . || fail "the output has grown too large"
else
    full="the output drive is full: build the job with a larger --output-size"
    [ "$(stat -f -c %a /root/output)" != 0 ] || fail "$full"
    (cd /root/output && exec /bin/helper output "$output_start" "$output_length")
    case $? in
        0) ;;
        3) fail "$full" ;;
        *) power_off 125 ;;
    esac
fi
if [ -n "$state_number" ]; then
    # The killed processes may not have closed their files yet.
    tries=0
    until mount -o remount,ro /root/state 2>/dev/null; do
        [ $((tries += 1)) -lt 1000 ] || fail "the state drive cannot be stored"
        usleep 10000
    done
fi
sync
power_off "$status" "$ending"
