#!/bin/bash
# The package of release 0.1.0 is upgraded, and the new one reinstalled and purged, all while pools are mounted.
# shellcheck disable=SC2034 # scripts/boot reads them.
TIME_OUT=600
NEEDS=released-package

pids() { echo "$(status unit .pid) $(status line .pid)"; }

boot_1() {
    install_package /share/released.deb
    add_disks 1 2 3
    for pool in unit line; do
        mkdir /mnt/disk{1..3}/"$pool" "/mnt/$pool"
        on "$pool" init /mnt/disk{1..3}/"$pool"
    done
    systemctl enable --now peelfs@unit peelfs-scrub@unit.timer
    add_line line nofail
    for pool in unit line; do write_files "/mnt/$pool/old-$pool"; done

    step "the upgrade leaves the daemons running, and open files open"
    before=$(pids)
    exec 3>/mnt/unit/open
    echo before >&3
    install_package
    echo after >&3
    exec 3>&-
    is "$before" pids
    not cmp --silent "/proc/${before% *}/exe" /usr/bin/peelfs
    is '' dpkg --verify peelfs
    is no property peelfs@unit NeedDaemonReload
    says mnt-disk3.mount property peelfs@unit After
    is active systemctl is-active peelfs-reorder.path

    step "the new program commands the old daemons"
    for pool in unit line; do
        check_files "/mnt/$pool/old-$pool"
        write_files "/mnt/$pool/new-$pool"
        on "$pool" sync
        is healthy status "$pool" .state
        systemctl start "peelfs-scrub@$pool.service"
    done

    step "a restart brings in the new daemons"
    systemctl restart peelfs@unit /mnt/line
    for pool in unit line; do
        cmp "/proc/$(status "$pool" .pid)/exe" /usr/bin/peelfs
        on "$pool" upgrade
        on "$pool" snapshot create first
    done
    is $'before\nafter' cat /mnt/unit/open

    step "neither reinstalling nor purging stops a pool or deletes its config"
    before=$(pids)
    install_package
    dpkg --purge peelfs
    check_files /mnt/unit/old-unit
    install_package
    is "$before" pids
}

boot_2() {
    is running systemctl is-system-running --wait
    is active systemctl is-active peelfs-scrub@unit.timer
    for pool in unit line; do
        check_files "/mnt/$pool/old-$pool"
        check_files "/mnt/$pool/.peelfs/snapshots/first/new-$pool"
    done
}
