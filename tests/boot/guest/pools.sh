#!/bin/bash
# Setting up the guest as its admin would, and looking at its pools.
# The guest has eight disks with ext4, labelled disk1 to disk8. The pool NAME is at /mnt/NAME.

install_package() { dpkg --install "${1:-/share/peelfs.deb}" >/dev/null; }

# Puts these disks into fstab, with no word about any pool, and mounts them.
add_disks() {
    local disk
    for disk; do
        mkdir "/mnt/disk$disk"
        echo "LABEL=disk$disk /mnt/disk$disk ext4 nofail 0 0" >>/etc/fstab
    done
    systemctl daemon-reload
    for disk; do systemctl start "/mnt/disk$disk"; done
}

# The disk is not there from the next boot on.
unplug() { touch "/share/unplugged-$1"; }

# Usage: on POOL COMMAND...    Runs a command of peelfs on the pool.
on() { peelfs --config "/etc/peelfs/$1.toml" "${@:2}"; }

# Usage: status POOL FILTER    Prints a part of the pool's status.
status() { { on "$1" status --json || true; } | jq -r "$2"; }

is_mounted() { findmnt --types fuse.peelfs --mountpoint "/mnt/$1" >/dev/null; }

# Usage: add_line POOL OPTIONS    Puts the pool into fstab, and mounts it.
add_line() {
    echo "/etc/peelfs/$1.toml /mnt/$1 fuse.peelfs $2 0 0" >>/etc/fstab
    systemctl daemon-reload
    systemctl start "/mnt/$1"
}

# Makes a folder of random files, and keeps their checksums on the root filesystem.
write_files() {
    local size
    mkdir "$1"
    for size in 0 1 4097 300K 5M; do
        head -c "$size" /dev/urandom | tee "$1/$size" | md5sum | sed "s|-|$size|"
    done >"/var/lib/${1##*/}.md5"
}

# Checks such a folder, by whichever path it is reached, past the kernel's cache.
check_files() {
    drop_caches
    (cd "$1" && md5sum --check --strict --quiet "/var/lib/${1##*/}.md5")
}

# Kills the pool's daemon with SIGKILL, and returns once it is gone.
crash() {
    local pid
    pid=$(status "$1" .pid)
    kill -KILL "$pid"
    within 20 not kill -0 "$pid"
}

# systemd gives up on a disk after 90 s, most of which a slow guest could need for its boot.
allow_late_disks() { echo DefaultDeviceTimeoutSec=5min >>/etc/systemd/system.conf; }
