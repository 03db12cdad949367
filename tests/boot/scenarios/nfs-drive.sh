#!/bin/bash
# One of a pool's drives is on an NFS mount. The pool goes on while the server is away, and heals the
# drive when it is back. That holds for a hard mount, whose calls hang, and for a soft one, whose calls fail.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=600

# Usage: outlives_the_server POOL NFS_OPTIONS
outlives_the_server() {
    local pool=$1 far=/mnt/far-$1
    step "a drive on NFS with $2"
    mkdir /mnt/disk{1..3}/"$pool"
    echo "127.0.0.1:/mnt/disk3/$pool $far nfs $2 0 0" >>/etc/fstab
    systemctl daemon-reload
    systemctl start "$far"
    on "$pool" init /mnt/disk{1,2}/"$pool" "$far"
    systemctl enable --now "peelfs@$pool"
    write_files "/mnt/$pool/before-$pool"
    on "$pool" sync

    step "the server goes away during a write"
    head -c 40M /dev/urandom >/var/lib/large
    dd if=/var/lib/large of="/mnt/$pool/large" bs=1M oflag=sync status=none &
    within 20 test -s "/mnt/$pool/large"
    rpc.nfsd 0
    write_files "/mnt/$pool/away-$pool"
    wait $!
    on "$pool" sync
    is degraded status "$pool" .state
    check_files "/mnt/$pool/before-$pool"
    check_files "/mnt/$pool/away-$pool"

    step "the server comes back"
    rpc.nfsd
    within 150 is healthy status "$pool" .state
    on "$pool" scrub
    check_without_first_disk "$pool"
    cmp /var/lib/large "/mnt/$pool/large"
}

check_without_first_disk() {
    # A new daemon has nothing in its caches.
    systemctl restart "peelfs@$1"
    on "$1" drive offline "/mnt/disk1/$1"
    check_files "/mnt/$1/before-$1"
    check_files "/mnt/$1/away-$1"
    on "$1" drive online "/mnt/disk1/$1"
    on "$1" heal
}

boot_1() {
    install_package
    add_disks 1 2 3
    start_nfs_server '/mnt/disk3 127.0.0.1(rw,no_root_squash,no_subtree_check)'
    outlives_the_server hard vers=4.2,hard
    outlives_the_server soft vers=3,soft,timeo=20,retrans=2
    for pool in hard soft; do write_files "/mnt/$pool/unsynced-$pool"; done
}

boot_2() {
    step "the pools stop before their NFS mounts, and start after them"
    is running systemctl is-system-running --wait
    for pool in hard soft; do
        is healthy status "$pool" .state
        check_files "/mnt/$pool/unsynced-$pool"
    done
}
