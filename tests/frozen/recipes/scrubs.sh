#!/usr/bin/env bash
# A pool whose last scrub made a repair, and went without a drive. `freeze` runs this.
set -euo pipefail

new_pool 4 --tolerate 2
peelfs mount mnt
head -c 30000 /dev/urandom | tee files/random >mnt/random
peelfs unmount mnt
peelfs scrub

# The second scrub ends at a later time than the first.
sleep 2
column=$(find drives/1 -path '*/peelfs/*/*' -type f -printf '%s %p\n' | sort -n | tail -1 | cut -d' ' -f2)
echo rot | dd of="$column" bs=1 seek=5000 conv=notrunc status=none
mv drives/4 away
peelfs scrub
mv away/4 drives
peelfs heal

pack drives scrubbed
pack_files
