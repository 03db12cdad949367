#!/bin/bash
# A disk appears over 30 s into the boot, which is later than the daemon itself would wait. The pool of the
# unit and the pool in fstab both wait for its mount, and start healthy.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=600

boot_1() {
    install_package
    add_disks 1 2 3
    mkdir /mnt/disk{1..3}/{unit,line}
    on unit init /mnt/disk{1..3}/unit
    # This pool reaches the late disk through a link.
    ln -s /mnt/disk3/line /srv/third
    on line init /mnt/disk{1,2}/line /srv/third

    step "the unit makes its mount point"
    not test -e /mnt/unit
    systemctl enable --now peelfs@unit
    add_line line nofail,suid,dev
    write_files /mnt/unit/a
    write_files /mnt/line/b
    allow_late_disks
    unplug 3
}

boot_2() {
    step "neither pool starts without the disk"
    sleep 30
    not is_mounted unit
    not is_mounted line

    step "both start once it is there"
    losetup --find /share/disk3.img
    within 30 is active systemctl is-active peelfs@unit
    within 30 is active systemctl is-active /mnt/line
    is healthy status unit .state
    is healthy status line .state
    check_files /mnt/unit/a
    check_files /mnt/line/b
    is running systemctl is-system-running --wait

    step "the options of the fstab line reach the kernel"
    is /mnt/unit findmnt -rno TARGET --types fuse.peelfs --options +nosuid
    is /mnt/unit findmnt -rno TARGET --types fuse.peelfs --options +nodev

    step "the unit comes back after its daemon is killed"
    crash unit
    not touch /mnt/unit/stray
    within 40 test -d /mnt/unit/a
    check_files /mnt/unit/a
}
