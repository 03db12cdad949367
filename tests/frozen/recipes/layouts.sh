#!/usr/bin/env bash
# A pool with the layout `whole`. `freeze` runs this.
#
# Each step is done to the pool, and to the plain directory files/live.
set -euo pipefail

head -c 12100 /dev/urandom >random
random=$PWD/random

step() {
    for top in mnt files/live; do
        (cd "$top" && "$1" && find . -exec touch -hd @1800000000 {} +)
    done
}

make_films() {
    for number in {1..6}; do head -c $((number * 2001)) "$random" >"film-$number"; done
    lines text 900 >./text
    cp film-6 copy
    mkdir many
    for number in {1..100}; do lines "$number" 1 >"many/$number"; done
}

# This leaves a hole in a grouped stripe, and a file that is still striped.
change_films() {
    rm film-3
    tail -c 12000 "$random" >striped
}

new_pool 5 --tolerate 2 --layout whole
mkdir files/live
peelfs mount mnt
step make_films
peelfs rebalance
step change_films
peelfs unmount mnt
pack drives whole
pack_files
