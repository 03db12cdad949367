#!/bin/bash
# Running the tests of tests/mounted on the guest's kernel.

# Runs the tests whose names contain one of the arguments, with the package's program. They see the
# host's files, read-only, since the tools that they drive and the paths built into them are there.
# A test that lacks anything fails.
mounted_tests() {
    install_package
    modprobe --all fuse loop overlay
    unshare --mount bash -euo pipefail -c "$(declare -f enter_host); enter_host \"\$@\"" - "$@" |
        tee /var/lib/report
    grep -qE '^test result: ok\. [1-9][0-9]* passed; 0 failed' /var/lib/report
}

# shellcheck disable=SC2154 # host.sh sets the variables.
enter_host() {
    # shellcheck source=/dev/null
    source /share/host.sh
    mkdir /host /scratch
    chmod 1777 /scratch
    mount -t hostfs -o ro hostfs /host
    for folder in dev proc sys; do mount --rbind "/$folder" "/host/$folder"; done
    mount -t tmpfs tmpfs /host/run

    # The tools and the project itself may be in the host's /tmp, so the tests get another folder.
    mount --bind /scratch /host/var/tmp
    mount --bind /usr/bin/peelfs "/host$program_folder/peelfs"
    cp /share/mounted /host/run

    mkdir /host/run/guest
    cd /host || return
    pivot_root . run/guest
    umount --lazy /run/guest
    export CI=true PEELFS_TEST_TIME_OUT=1800 TMPDIR=/var/tmp HOME=/var/tmp PATH=$host_path
    # shellcheck disable=SC2086 # They are separate words.
    exec /run/mounted --test-threads 1 ${chosen_tests:-"$@"}
}
