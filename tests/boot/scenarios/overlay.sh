#!/bin/bash
# An overlayfs has its upper layer on a pool, as a container's has. The same changes are made to it and
# to a plain copy on ext4, and the two must agree, also after a reboot without one of the disks.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=600

mount_overlay() {
    mount -t overlay -o "lowerdir=/srv/lower,upperdir=/mnt/pool/upper,workdir=/mnt/pool/work,redirect_dir=on" \
        overlay /srv/merged
    # The kernel mounts over a filesystem that lacks something, and only warns or falls back to read-only.
    not says overlayfs: dmesg 2>/dev/null
}

change() (
    cd "$1" || exit
    echo more >>appended
    chmod 600 chmodded
    rm deleted
    # Each of these renames leaves a whiteout in the same step.
    mv renamed renamed-to
    mv replacing replaced
    mv moved moved-to
    ln linked linked-too
    rm -r emptied
    mkdir emptied
    echo new >emptied/new
    setfattr -n user.note -v changed marked
    cp /usr/bin/true program
    ./program
)

describe() (
    cd "$1" || exit
    find . -printf '%p %y %m %U\n' -type f -exec md5sum {} + | sort
    getfattr --dump appended marked
)

agree() {
    drop_caches
    diff <(describe /srv/plain) <(describe /srv/merged)
    is changed getfattr --only-values -n user.note /srv/merged/marked 2>/dev/null
}

boot_1() {
    install_package
    add_disks 1 2 3
    on pool init /mnt/disk{1..3}
    systemctl enable --now peelfs@pool
    mkdir -p /srv/lower/{moved,emptied} /srv/merged /mnt/pool/{upper,work}
    for name in appended chmodded deleted renamed replacing replaced linked marked moved/file emptied/old; do
        head -c 100K /dev/urandom >"/srv/lower/$name"
    done
    setfattr -n user.note -v lower /srv/lower/{appended,marked}
    cp -a /srv/lower /srv/plain

    step "changes through the overlay"
    mount_overlay
    change /srv/plain
    change /srv/merged
    agree
    for name in deleted renamed replacing moved; do
        is 'character special file 0:0' stat -c '%F %t:%T' "/mnt/pool/upper/$name"
    done

    step "the machine shuts down with the overlay mounted"
    sed -i '/disk2/d' /etc/fstab
}

boot_2() {
    is running systemctl is-system-running --wait
    logged_in_order -1 "is closed" "Unmounting mnt-disk1.mount"
    is degraded status pool .state
    mount_overlay
    agree
}
