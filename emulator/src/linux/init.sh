#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process: mounts the drives, runs the job's command, stores /output on the output
# drive as a tar archive, and powers off with the command's exit status.

power_off() {
    # Setting the terminal waits until it has sent all that is queued.
    stty sane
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
# Lines end as the job ends them, with no carriage return added.
stty -opost
for module in /modules/*; do
    insmod "$module" || fail "the kernel refused $module"
done
# The drives appear a little after their driver has loaded.
tries=0
until [ -b /dev/pmem0 ] && [ -b /dev/pmem1 ] && [ -b /dev/pmem2 ]; do
    [ $((tries += 1)) -lt 10000 ] || fail "the machine lacks one of its three drives"
    usleep 10000
done

{
    output_size=$(blockdev --getsize64 /dev/pmem2) &&
        mount -t squashfs -o ro /dev/pmem0 /root &&
        mount -t squashfs -o ro /dev/pmem1 /root/input &&
        mount -t tmpfs -o "size=$output_size,nr_inodes=0" tmpfs /root/output &&
        mount -t tmpfs tmpfs /root/tmp &&
        mount -t tmpfs tmpfs /root/run &&
        mount -t proc proc /root/proc &&
        mount -t sysfs sysfs /root/sys &&
        mount -t devtmpfs devtmpfs /root/dev &&
        mkdir /dev/shm /root/run/bin &&
        mount -t tmpfs tmpfs /root/dev/shm &&
        ln -s /proc/self/fd /dev/fd &&
        ln -s fd/0 /dev/stdin && ln -s fd/1 /dev/stdout && ln -s fd/2 /dev/stderr &&
        chroot /root /usr/bin/busybox --install -s /run/bin
} || fail "the drives cannot be mounted"

env -i HOME=/tmp LANG=C.UTF-8 PATH=/usr/local/bin:/usr/bin:/usr/sbin:/run/bin \
    /bin/busybox chroot /root /usr/bin/sh -c 'cd /input && . /etc/prt-command' </dev/null
status=$?

# What the command left running must not change the output while it is stored.
kill -KILL -1 2>/dev/null
if ! tar -C /root/output -cf /dev/pmem2 . || [ "$(stat -f -c %a /root/output)" = 0 ]; then
    # A part of an archive must not pass for the output.
    dd if=/dev/zero of=/dev/pmem2 bs=1024 count=1 2>/dev/null
    sync
    fail "the output drive is full: build the job with a larger --output-size"
fi
sync
power_off "$status"
