#!/bin/bash
# Assertions for the scenarios. Any command that fails ends a scenario.

step() { echo "--- $(cut -d. -f1 /proc/uptime) s: $*"; }

# Usage: is EXPECTED COMMAND...    The command prints that, whatever its exit code.
is() {
    local printed
    printed=$("${@:2}") || true
    [[ $printed == "$1" ]] && return
    echo "Expected '$1' but got '$printed' from: ${*:2}" >&2
    return 1
}

# Usage: says TEXT COMMAND...    The command's output or complaint contains the text.
says() {
    local printed
    printed=$("${@:2}" 2>&1) || true
    [[ $printed == *"$1"* ]] && return
    echo "Expected '$1' within '$printed' from: ${*:2}" >&2
    return 1
}

# Bash does not end a script when a command with `!` before it fails.
not() {
    "$@" || return 0
    echo "Expected a failure from: $*" >&2
    return 1
}

# Usage: within SECONDS COMMAND...    Tries the command until it succeeds.
within() {
    local deadline=$((SECONDS + $1))
    while ((SECONDS < deadline)); do
        "${@:2}" &>/dev/null && return
        sleep 0.5
    done
    "${@:2}"
}

# Usage: property UNIT NAME
property() { systemctl show --value --property "$2" "$1"; }

# Usage: logged_in_order BOOT TEXT TEXT    In that boot's journal, both appear, and the first comes first.
logged_in_order() {
    local journal
    journal=$(journalctl --boot "$1" --output cat)
    [[ $journal == *"$2"*"$3"* && $journal != *"$3"*"$2"* ]] && return
    echo "The journal of boot $1 does not have '$2' before '$3'." >&2
    return 1
}

drop_caches() { echo 3 >/proc/sys/vm/drop_caches; }
