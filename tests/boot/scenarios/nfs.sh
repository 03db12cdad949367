#!/bin/bash
# The kernel's NFS server exports a pool, and the kernel's client uses it with versions 3 and 4.2.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=1500

NAMES=100000

# Usage: serve_again [OPTIONS]    Mounts the pool anew, whether its daemon is alive or dead.
serve_again() {
    systemctl stop nfs-server
    peelfs unmount /mnt/pool
    on pool mount -o "${1:-allow_other,dirsync}" /mnt/pool
    # The scenario restarts the server more often than systemd would allow.
    systemctl reset-failed
    systemctl start nfs-server
    forget
}

# Makes the server find each file by its handle alone, and the client ask the server.
forget() {
    exportfs -f
    drop_caches
}

reads_and_writes() {
    write_files "$far/files"
    check_files "$far/files"
    check_files "$near/files"

    ln "$far/files/4097" "$far/link"
    ln -s files/1 "$far/symlink"
    chown 1:2 "$far/link"
    chmod 640 "$far/link"
    is '2 1 2 640' stat -c '%h %u %g %a' "$near/files/4097"
    cmp "$near/symlink" "$far/files/1"
    not setpriv --reuid 3 --regid 3 --clear-groups cat "$far/link" 2>/dev/null
    rm "$far/link"
    not test -e "$near/link"
}

# Usage: handles_outlive COMMAND    Open files and directories do, both live ones and those of a snapshot.
handles_outlive() (
    mkdir -p "$far/$1/deep/down"
    cd "$far/$1/deep/down" || exit
    seq 99999 >file
    on pool snapshot create "v$version-$1"
    frozen=/mnt/nfs/.peelfs/snapshots/v$version-$1/v$version/$1/deep
    exec 3<file 4>>log 5<"$frozen/down/file" 6<"$frozen"
    echo before >&4
    sync log

    "$1"
    # The directories come first, since finding a file could put its directory back into the cache.
    is down ls /dev/fd/6/
    is $'file\nlog' ls
    echo after >&4
    exec 4>&-
    is $'before\nafter' cat "$near/$1/deep/down/log"
    cmp - <(seq 99999) <&3
    cmp - <(seq 99999) <&5
)

restart() { serve_again; }
kill_and_restart() { crash pool && serve_again; }

# Usage: survives_a_crash SCRIPT    The daemon is killed the moment that the client is done with the script.
survives_a_crash() {
    local pid
    pid=$(status pool .pid)
    on pool sync
    python3 -c "import os; os.chdir('$far'); $1; os.kill($pid, 9)"
    serve_again
}

acknowledged_changes_last() {
    echo old >"$far/name"
    echo new >"$far/draft"
    survives_a_crash "os.rename('draft', 'name')"
    is new cat "$near/name"
    not test -e "$near/draft"

    survives_a_crash "file = open('name', 'a'); file.write('more'); file.close()"
    is $'new\nmore' cat "$near/name"
}

# With dirsync no file that has a name is lost, so this takes a mount without it.
lost_file_is_stale() (
    serve_again allow_other
    # The client has now finished reclaiming its state, so the open below is quick.
    cat "$far/name" >/dev/null
    pid=$(status pool .pid)
    on pool sync
    echo lost >"$near/lost"
    exec 3<"$far/lost"
    number=$(stat -c %i "$near/lost")
    kill -KILL "$pid"

    serve_again
    not test -e "$near/lost"
    for other in {1..20}; do echo other >"$near/other$other"; done
    echo "The lost file was inode $number, which is now: $(find "$near" -maxdepth 1 -inum "$number")"
    forget
    says 'Stale file handle' cat /dev/fd/3
    is '' cat <&3
)

snapshots_are_shown() {
    local snapshot=/mnt/nfs/.peelfs/snapshots/v$version
    on pool snapshot create "v$version"
    rm -r "$far/files"
    check_files "$snapshot/v$version/files"
    says "v$version-restart" ls /mnt/nfs/.peelfs/snapshots
    says 'Read-only file system' touch "$snapshot/v$version/files/0"

    # A new snapshot of the same name does not show the old one's files.
    on pool snapshot delete "v$version"
    on pool snapshot create "v$version"
    forget
    not test -e "$snapshot/v$version/files"
}

lists_every_name_once() {
    forget
    find /mnt/nfs/many -mindepth 1 -printf '%f\n' | sort -n | cmp - <(seq "$NAMES")
}

boot_1() {
    install_package
    add_disks 1 2 3
    on pool init /mnt/disk{1..3}
    mkdir /mnt/pool /mnt/nfs
    on pool mount /mnt/pool

    step "making $NAMES names"
    mkdir /mnt/pool/many
    (cd /mnt/pool/many && python3 -c "import os; [os.mknod(str(name + 1)) for name in range($NAMES)]")
    start_nfs_server '/mnt/pool 127.0.0.1(rw,fsid=7,mountpoint,no_root_squash,no_subtree_check)'
    serve_again

    for version in 3 4.2; do
        # These are one folder, as the server sees it and as the client does.
        near=/mnt/pool/v$version far=/mnt/nfs/v$version
        mount -t nfs -o "vers=$version" 127.0.0.1:/mnt/pool /mnt/nfs
        mkdir "$far"
        for check in reads_and_writes 'handles_outlive '{forget,restart,kill_and_restart} \
            acknowledged_changes_last lost_file_is_stale snapshots_are_shown lists_every_name_once; do
            step "version $version: $check"
            $check
        done
        umount /mnt/nfs
    done

    systemctl stop nfs-server
    on pool scrub
    peelfs unmount /mnt/pool
}
