#!/bin/bash
# A shutdown loses no write, though none was synced, and though a service that systemd does not order
# against the pools goes on writing to them. No drive is unmounted before its pool has closed.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=600

boot_1() {
    install_package
    add_disks {1..8}
    on unit init /mnt/disk{1..3}
    on line init /mnt/disk{5..7}
    systemctl enable --now peelfs@unit
    add_line line nofail

    step "drives that are added later are ordered too"
    on unit drive add /mnt/disk4
    on line drive add /mnt/disk8
    within 20 says mnt-disk4.mount property peelfs@unit After
    within 20 says mnt-disk8.mount property /mnt/line After
    is 10min property peelfs@unit TimeoutStopUSec
    is 10min property /mnt/line TimeoutUSec

    for pool in unit line; do
        mkdir "/mnt/$pool/last-$pool"
        systemd-run --working-directory "/mnt/$pool/last-$pool" /share/guest/last-words "/var/lib/last-$pool.md5" 5
        within 20 test -e "/mnt/$pool/last-$pool/ready"

        # This writer keeps only a bind mount busy, and ends later than the other.
        mkdir "/mnt/$pool/bound-$pool" "/srv/$pool"
        mount --bind "/mnt/$pool/bound-$pool" "/srv/$pool"
        systemd-run --working-directory "/srv/$pool" /share/guest/last-words "/var/lib/bound-$pool.md5" 15
        within 20 test -e "/srv/$pool/ready"
    done
    for pool in unit line; do write_files "/mnt/$pool/unsynced-$pool"; done
}

boot_2() {
    is running systemctl is-system-running --wait
    for pool in unit line; do
        check_files "/mnt/$pool/unsynced-$pool"
        check_files "/mnt/$pool/last-$pool"
        check_files "/mnt/$pool/bound-$pool"
        is healthy status "$pool" .state
    done

    step "each pool had closed before its drives were unmounted"
    for disk in {1..8}; do
        if ((disk <= 4)); then pool=unit; else pool=line; fi
        logged_in_order -1 "pool $(status "$pool" .pool) is closed" "Unmounting mnt-disk$disk.mount"
    done
    not says Failed journalctl --boot -1 --unit peelfs@unit --unit 'mnt-*.mount' 2>/dev/null
}
