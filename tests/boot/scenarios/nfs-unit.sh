#!/bin/bash
# systemd keeps the NFS server in step with the unit of an exported pool. A client that is writing sees no
# error and loses nothing when the unit is restarted. When the daemon is killed, it may get an I/O error
# from the moment before systemd has stopped the server, but it loses nothing without being told.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=900

boot_1() {
    install_package
    add_disks 1 2 3
    on pool init /mnt/disk{1..3}

    mkdir /etc/systemd/system/{peelfs@pool,nfs-server}.service.d /mnt/nfs
    printf '[Service]\nEnvironment=OPTIONS=allow_other,dirsync,wait=20\n' \
        >/etc/systemd/system/peelfs@pool.service.d/nfs.conf
    printf '[Unit]\nBindsTo=peelfs@pool.service\nAfter=peelfs@pool.service\n' \
        >/etc/systemd/system/nfs-server.service.d/peelfs.conf
    systemctl add-wants peelfs@pool.service nfs-server.service
    systemctl enable peelfs@pool
    start_nfs_server '/mnt/pool 127.0.0.1(rw,fsid=7,mountpoint,no_root_squash,no_subtree_check)'
}

restart() { systemctl restart peelfs@pool; }
kill_daemon() { crash pool; }

# Usage: across COMMAND    Runs the command while the client writes.
across() {
    local name=$version-$1 old status=0
    step "version $version: writing across $1"
    old=$(property nfs-server InvocationID)
    rm -f /run/enough
    /share/guest/steady-writer "/mnt/nfs/$name" "/var/lib/$name" &
    within 60 test -s "/mnt/pool/$name"

    "$1"
    within 60 not is "$old" property nfs-server InvocationID
    within 60 is active systemctl is-active nfs-server
    touch /run/enough
    wait $! || status=$?

    if [[ $1 == kill_daemon && $status == 5 ]]; then
        # The client goes on without mounting again.
        cp "/var/lib/$name" "/mnt/nfs/$name"
    else
        ((status == 0))
    fi
    drop_caches
    cmp "/var/lib/$name" "/mnt/pool/$name"
    cmp "/var/lib/$name" "/mnt/nfs/$name"
}

boot_2() {
    is running systemctl is-system-running --wait
    logged_in_order 0 "Started peelfs@pool" "Starting nfs-server"
    for version in 3 4.2; do
        mount -t nfs -o "vers=$version" 127.0.0.1:/mnt/pool /mnt/nfs
        across restart
        across kill_daemon
        umount /mnt/nfs
    done
}
