#!/bin/bash
# The timer makes up at boot for a scrub that was missed. The scrub waits for the pool, and repairs rot.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=600

boot_1() {
    install_package
    add_disks 1 2 3
    # Only the random delay of up to six hours is taken out of the timer.
    mkdir /etc/systemd/system/peelfs-scrub@.timer.d
    printf '[Timer]\nRandomizedDelaySec=0\n' >/etc/systemd/system/peelfs-scrub@.timer.d/now.conf

    for pool in unit line; do
        mkdir /mnt/disk{1..3}/"$pool"
        on "$pool" init /mnt/disk{1..3}/"$pool"
    done
    systemctl enable --now peelfs@unit peelfs-scrub@{unit,line}.timer
    add_line line nofail
    for pool in unit line; do write_files "/mnt/$pool/$pool"; done
    systemctl stop peelfs@unit /mnt/line peelfs-scrub@{unit,line}.timer

    for pool in unit line; do
        column=$(find "/mnt/disk1/$pool/peelfs" -mindepth 2 -type f -printf '%s %p\n' | sort -n | tail -n 1)
        dd if=/dev/urandom of="${column#* }" bs=64K seek=8 count=1 conv=notrunc status=none
        touch -d '40 days ago' "/var/lib/systemd/timers/stamp-peelfs-scrub@$pool.timer"
    done
    allow_late_disks
    unplug 3
}

boot_2() {
    step "the timers have fired, but the scrubs wait for a late disk"
    sleep 5
    for pool in unit line; do
        says waiting systemctl list-jobs "peelfs-scrub@$pool.service"
    done
    losetup --find /share/disk3.img

    for pool in unit line; do
        within 60 says Finished journalctl --boot --unit "peelfs-scrub@$pool.service"
        journalctl --boot --output cat --unit "peelfs-scrub@$pool.service"
        is success property "peelfs-scrub@$pool.service" Result
    done
    logged_in_order 0 "Started peelfs@unit" "Starting peelfs-scrub@unit"
    logged_in_order 0 "Mounted mnt-line" "Starting peelfs-scrub@line"

    step "the rot was found and repaired"
    for pool in unit line; do
        is true status "$pool" '.drives[0].checksum_errors > 0'
        on "$pool" drive offline "/mnt/disk2/$pool"
        check_files "/mnt/$pool/$pool"
        is waiting property "peelfs-scrub@$pool.timer" SubState
    done
}
