#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process: take the host's files as our root, run the job, and power off.
# If a step fails, the kernel panics and QEMU exits.
set -e
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done

share() { mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$1" "$2" "$3"; }

# Writes land in memory, and never reach the host.
mkdir -p /host /changes /root
share ro,cache=loose host /host
mount -t tmpfs tmpfs /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work overlay /root

# Our own mounts keep off /tmp and /run, and /dev/shm shows through: the job may live there.
mount -t proc proc /root/proc
mount -t sysfs sysfs /root/sys
mount -t devtmpfs devtmpfs /root/dev
mkdir -p /root/dev/shm /root/guest/job /root/guest/tmp /root/guest/image
mount --bind /host/dev/shm /root/dev/shm || true
ln -s /proc/self/fd /root/dev/fd
mount -t tmpfs tmpfs /root/guest/tmp
share rw job /root/guest/job
share ro,cache=loose image /root/guest/image
chroot /root mkdir -p /lib/modules
chroot /root /guest/image/busybox mount --bind /guest/image/lib/modules /lib/modules

ip link set lo up
stty -onlcr

# The kernel looks for modprobe in the real root, so a chroot would not do.
# shellcheck disable=SC2016
exec switch_root /root /guest/image/busybox sh -c '
    /guest/image/busybox setsid /guest/image/busybox cttyhack /bin/sh /guest/job/run
    echo $? >/guest/job/status
    echo 0 >/proc/sys/kernel/printk
    /guest/image/busybox poweroff -f'
