#!/usr/bin/env bash
# The pools of format 1 without feature bits, as release 0.1.0 makes them. `freeze` runs this.
# shellcheck disable=SC2094 # The word after `lines` is a tag, not a file.
set -euo pipefail

# Each part is written to the directory that it is given, and a pool is changed between them.
first_part() (
    cd "$1"
    lines large 16000 >large
    mkdir -p many deep/er/and/deeper
    for number in {1..600}; do lines "$number" $((number % 3)) >"many/$number"; done
    echo bottom >deep/er/and/deeper/file
    echo latin-1 >$'caf\xe9\n"'
    echo long >"$(printf 'n%.0s' {1..255})"
    truncate -s 9M sparse
    lines island 20 | dd of=sparse bs=1 seek=5000001 conv=notrunc status=none
)

second_part() (
    cd "$1"
    lines overwritten 100 | dd of=large bs=1000 seek=777 conv=notrunc iflag=fullblock status=none
    # For a file without holes cp uses copy_file_range, which shares the blocks.
    cp large shared
    fallocate --punch-hole --offset 2000001 --length 70000 large
    truncate -s 3000003 shared
    ln many/1 linked
    ln -s deep/er symlink
    mkfifo fifo
    mknod device-char c 1 3
    mknod device-block b 259 70000
    mkdir -m 1777 sticky
    lines owned 3 >owned
    chown 70000:70001 owned
    chmod 640 owned
    setfattr -n user.bytes -v 0x00ff0a large
    setfattr -n user.empty deep
    setfacl -m u:1234:rw,g:99:r many/2
    setfacl -d -m u:1234:rwx deep/er
    rm many/3??
    mv many/5 deep/renamed
    find . -exec touch -h -d @1000000000.123456789 {} +
    touch -d @-86400 linked
    touch -d @5000000000 owned
)

# Small enough that the fsync leaves it in the commit record.
last_part() (
    cd "$1"
    lines last 9 >last
    printf 'on top' | dd of=large bs=6 seek=1000 conv=notrunc status=none
    rm sticky/gone
    touch -d @1100000000 last large sticky
    sync last
)

ready_for_last_part() { touch "$1/sticky/gone"; }

# start COUNT FLAGS...
start() {
    new_pool "$@"
    peelfs mount mnt
    first_part mnt
    peelfs sync
}

finish() {
    ready_for_last_part mnt
    last_part mnt
    peelfs unmount mnt
}

for part in first_part second_part ready_for_last_part last_part; do "$part" files; done
pack_files

# Killed just after an fsync, with a file open that has no name.
start 6 --tolerate 2
second_part mnt
ready_for_last_part mnt
lines orphan 100 >mnt/orphan
exec 3<mnt/orphan
rm mnt/orphan
peelfs sync
daemon=$(daemon_pid)
last_part mnt
kill -KILL "$daemon"
exec 3<&-
umount --lazy mnt
pack drives 4+2

# Forced onto a branch, and mounted so often that the segment table gets a base.
start 5 --code any2
peelfs unmount mnt
mv drives/{3,4,5} away
peelfs mount --force mnt
mv away/* drives
peelfs heal
for _ in {1..70}; do
    echo passing >mnt/passing
    peelfs unmount mnt
    peelfs mount mnt
done
rm mnt/passing
second_part mnt
finish
pack drives any2

# One drive is lost for good, and one has missed the later writes.
start 6 --tolerate 2
mv drives/{2,5} away
second_part mnt
finish
mv away/5 drives
pack drives degraded

# Grown, recoded, shrunk, and with a drive replaced.
start 4 --tolerate 1
mkdir drives/{5,6,7,8}
for drive in drives/{5,6,7}; do peelfs drive add "$drive"; done
peelfs recode --code shift:n=6,t=3
second_part mnt
peelfs drive remove drives/1
peelfs drive replace drives/2 drives/8
finish
rm -r drives/{1,2}
pack drives reshaped
