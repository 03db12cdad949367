#!/bin/bash
# The kernel's NFS server, on the guest's loopback.

# The arguments are the lines of /etc/exports.
start_nfs_server() {
    printf '%s\n' "$@" >/etc/exports
    # After each start, the server would otherwise make clients wait for 90 s.
    mkdir -p /etc/nfs.conf.d
    printf '[nfsd]\ngrace-time=10\nlease-time=10\n' >/etc/nfs.conf.d/quick.conf
    systemctl daemon-reload
    systemctl enable --now nfs-server rpc-statd
}
