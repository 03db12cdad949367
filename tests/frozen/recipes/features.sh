#!/usr/bin/env bash
# The pools and streams that use the format's feature bits. `freeze` runs this.
#
# Each step is done to the pool, and to the plain directory files/live. A copy of that directory,
# under the name of a snapshot, says what the snapshot must hold. So peelfs has no part in it.
# shellcheck disable=SC2094 # The word after `lines` is a tag, not a file.
set -euo pipefail

# overwrite FILE OFFSET TAG COUNT
overwrite() { lines "$3" "$4" | dd of="$1" seek="$2" oflag=seek_bytes conv=notrunc status=none; }

# Bytes that do not compress, and are the same each time that they are asked for. noise OFFSET COUNT
head -c 48000 /dev/urandom >random
random=$PWD/random
noise() { dd if="$random" skip="$1" count="$2" iflag=skip_bytes,count_bytes status=none; }

make_files() {
    lines large 1200 >large
    lines shrinking 100 >shrinking
    lines replaced 5 >replaced
    mkdir -p many deep/er/and/deeper doomed/inner
    for number in {1..150}; do lines "$number" $((number % 3)) >"many/$number"; done
    echo bottom >deep/er/and/deeper/file
    lines doomed 30 >doomed/inner/file
    echo latin-1 >$'caf\xe9\n"'
    truncate -s 3M sparse
    overwrite sparse 2000001 island 20
    ln many/1 linked
    ln many/1 deep/linked
    ln -s deep/er symlink
    mkfifo fifo
    mknod device-char c 1 3
    mknod device-block b 259 70000
    lines owned 3 >owned
    chown 70000:70001 owned
    chmod 4750 owned
    setfattr -n user.bytes -v 0x00ff0a large
    setfattr -n user.empty deep
    setfacl -m u:1234:rw,g:99:r many/2
    setfacl -d -m u:1234:rwx deep/er
}

# Of this, the overwritten bytes and `passing` are only ever in a snapshot that is deleted.
change_in_passing() {
    overwrite large 100000 passing 20
    lines passing 10 >passing
    rm many/3?
    setfattr -n user.bytes -v middle large
}

change_much() {
    overwrite large 90001 overwritten 100
    # For a file without holes cp uses copy_file_range, which shares the blocks.
    cp large shared
    fallocate --punch-hole --offset 200001 --length 30000 large
    truncate -s 5003 shrinking
    truncate -s 9000 shrinking
    rm -r passing doomed linked
    rm replaced
    mkdir replaced
    mv deep/er moved
    mv many/5 moved/renamed
    mv many/7 many/8
    ln many/2 second-name
    ln -sfn moved symlink
    chmod 600 owned
    setfattr -x user.empty deep
    setfattr -n user.new -v value many/4
    setfacl -m u:1234:r many/2
    lines added 40 >added
}

change_for_the_worse() {
    rm -r many/1?? shared
    : >large
    lines regretted 10 >regretted
}

change_after_rollback() {
    overwrite large 95000 again 30
    overwrite many/1 100 through-a-link 2
    mv doomed deep/spared
    lines fresh 10 >fresh
    # The new extent ends where the old one did, so its key has both a value and an absence saved.
    lines X 1 >many/7
}

change_after_last_snapshot() {
    rm fresh many/4?
    truncate -s 2002000 sparse
}

# Small enough that an fsync leaves it in the commit record, where no snapshot may see it.
change_last() {
    overwrite large 6000 on-top 1
    lines last 9 >last
}

# Does a step in both places. What it has modified gets a time of its own, and nothing else is touched.
clock=1000000000
plain=files/live
step() {
    clock=$((clock + 1000))
    for top in mnt "$plain"; do
        (
            cd "$top"
            "$1"
            find . -newermt @1500000000 -exec touch -h -d "@$clock.123456789" {} +
        )
    done
}

snapshot() {
    peelfs snapshot create "$1"
    cp -a files/live "files/$1"
}

delete_snapshot() {
    peelfs snapshot delete "$1"
    rm -r "files/$1"
}

roll_back() {
    peelfs unmount mnt
    peelfs snapshot rollback "$1"
    peelfs mount mnt
    mv files/live files/before-rollback
    cp -a "files/$1" files/live
}

# A middle and a latest snapshot are deleted, one is taken with a file open that has no name, and one
# is rolled back to. The daemon is killed just after an fsync.
new_pool 6 --tolerate 2
mkdir files/live
peelfs mount mnt
step make_files
snapshot one
step change_in_passing
snapshot middle
step change_much
lines orphan 10 >mnt/orphan
exec 3<mnt/orphan
rm mnt/orphan
touch -r files/live mnt
snapshot two
exec 3<&-
delete_snapshot middle
step change_for_the_worse
roll_back one
step change_after_rollback
snapshot three
snapshot latest
step change_after_last_snapshot
delete_snapshot latest

peelfs send one >full
peelfs send --since one two >incremental
keep full.stream <full
keep incremental.stream <incremental

peelfs sync
daemon=$(daemon_pid)
step change_last
sync mnt/last
kill -KILL "$daemon"
umount --lazy mnt
pack drives snapshots

# It has deleted all its snapshots once, and then received both streams, with another code than their
# sender and without compression.
new_pool 3 --tolerate 1 --compress none
peelfs snapshot create cleared
peelfs snapshot delete --all
peelfs receive <full
peelfs receive <incremental
pack drives received

# Killed in the middle of a `receive`. That waits for the last bytes of its stream for longer than it
# takes until changes are committed unasked.
new_pool 3 --tolerate 1
peelfs receive <full
mkfifo pipe
exec 3<>pipe
peelfs_in_background receive <pipe
receiver=$!
head -c -100 incremental >&3
sleep 8
kill -KILL "$receiver"
wait "$receiver" || true
exec 3>&-
pack drives interrupted

make_files_to_convert() {
    lines large 1200 >large
    mkdir many
    for number in {1..150}; do lines "$number" 1 >"many/$number"; done
}

make_files_to_compress() {
    noise 40000 8000 | od -An -v -tx1 >refilled
    lines remnant 250 >remnant
    noise 0 20000 >noise
}

# More than an eighth of the frame dies, so `compact` compresses the rest of it again. The frame is of
# hex digits, since one of `lines` is so short that `compact` would gain too little by it.
overwrite_much() { overwrite refilled 5001 much 40; }

# One frame is cut in two, and of another fewer bytes are left than it takes up.
change_after_compacting() {
    overwrite large 100001 little 4
    truncate -s 20 remnant
}

# It never had a snapshot. It began without compression, and a recode has converted its first files.
plain=files/frames
mkdir "$plain"
new_pool 3 --tolerate 1 --compress none
peelfs mount mnt
step make_files_to_convert
peelfs sync
peelfs recode --compress zstd:7
step make_files_to_compress
peelfs sync
step overwrite_much
peelfs sync
peelfs compact
step change_after_compacting
peelfs unmount mnt
pack drives frames

# Ciphertext does not compress, so the encrypted pool has fewer bytes. The tests search its drives for
# the word "confidential", and for the zeros that `lines` writes. A frame would hide those even without
# encryption, so `large` goes on after its first frame with a line that has noise around it.
make_confidential_files() {
    lines large 280 >large
    truncate -s 64K large
    { noise 20000 10000 && lines confidential 1 && noise 30000 10000; } >>large
    mkdir many
    for number in {1..100}; do echo "confidential $number" >"many/confidential-$number"; done
    ln -s confidential-target symlink
    setfattr -n user.confidential -v confidential-value large
}

# This goes into a later stripe of the same segment, whose start is part of its nonces.
add_confidential_file() { lines added 40 >confidential-added; }

change_confidential_files() {
    overwrite large 9001 overwritten 30
    rm many/confidential-3?
}

# NFKC changes the combining accent, the ligature and the full-width digits of this passphrase.
printf 'cafe\xcc\x81 \xef\xac\x81le \xef\xbc\x94\xef\xbc\x92\n' >files/passphrase
new_pool 3 --tolerate 1 --encrypt --key-file files/passphrase >printed
grep -Eio '([0-9a-f]{4,8}-){7,}[0-9a-f]{4,8}' printed >files/recovery

# It is written with each key, and has a snapshot from its first mount. It is mounted just so often that
# the last mount writes a base of the segment table, into the segment that has its sealed nodes.
plain=files/encrypted-live
mkdir "$plain"
peelfs mount --key-file files/passphrase mnt
step make_confidential_files
peelfs snapshot create confidential-snapshot
cp -a "$plain" files/encrypted-snapshot
step add_confidential_file
peelfs unmount mnt
peelfs mount --key-file files/recovery mnt
for _ in {1..62}; do
    echo passing >mnt/passing
    peelfs unmount mnt
    peelfs mount --key-file files/recovery mnt
done
rm mnt/passing
step change_confidential_files
peelfs unmount mnt
pack drives encrypted

pack_files
