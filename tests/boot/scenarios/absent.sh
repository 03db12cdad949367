#!/bin/bash
# A disk is absent at boot. With systemd's usual time-outs, the pool of the unit and the pools in fstab
# start degraded, take writes, and heal when the disk is mounted after all.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=600

boot_1() {
    install_package
    add_disks 1 2 3
    for pool in unit line needed; do
        mkdir /mnt/disk{1..3}/"$pool"
        on "$pool" init /mnt/disk{1..3}/"$pool"
    done
    systemctl enable --now peelfs@unit
    add_line line nofail
    # Without nofail, a failure of this mount would stop the boot.
    add_line needed defaults
    for pool in unit line needed; do write_files "/mnt/$pool/old-$pool"; done
    unplug 2
}

boot_2() {
    within 150 is active systemctl is-active peelfs@unit
    step "the pools start without the disk"
    for pool in unit line needed; do
        within 30 is_mounted "$pool"
        is degraded status "$pool" .state
        check_files "/mnt/$pool/old-$pool"
        write_files "/mnt/$pool/new-$pool"
    done
    is running systemctl is-system-running --wait

    step "they heal when it is mounted"
    losetup --find /share/disk2.img
    systemctl start /mnt/disk2
    for pool in unit line needed; do
        within 60 is healthy status "$pool" .state
        on "$pool" drive offline "/mnt/disk1/$pool"
        check_files "/mnt/$pool/old-$pool"
        check_files "/mnt/$pool/new-$pool"
    done
}
