#!/usr/bin/env bash
# Acts as several users in the current directory and prints all that comes of it, so that two
# filesystems can be compared. The argument names a scene. Needs root.
set -u
umask 022

# `owner` owns the files, whose group is 2000. `member` has that as a secondary group.
declare -A users=(
    [root]="--reuid 0 --regid 0 --clear-groups"
    [owner]="--reuid 1001 --regid 1001 --groups 2000"
    [exile]="--reuid 1001 --regid 1001 --clear-groups"
    [member]="--reuid 1002 --regid 1002 --groups 1999,2000,2001"
    [stranger]="--reuid 1003 --regid 1003 --groups 2001"
)
everyone=(root owner exile member stranger)

# Runs a command as a user, and prints its outcome and the attributes of `f` and of what is in it.
as() {
    local ids said
    read -ra ids <<<"${users[$1]}"
    said=$(setpriv "${ids[@]}" sh -c "$2" 2>&1)
    said="$scene, $1: $2: exit $? $said => "
    said+=$(find f -printf '%p %m %U:%G' ! -type d -printf ' %s' , -printf '\n' 2>&1 | sort)
    echo "${said//$'\n'/ | }"
}

# Each user tries each command on a new `f`, which the first argument makes.
each() {
    local command user
    scene=$1
    for command in "${@:2}"; do
        for user in "${everyone[@]}"; do
            rm -rf f
            eval "$scene"
            as "$user" "$command"
        done
    done
}

file() { echo text >f && chown 1001:2000 f && chmod "$1" f; }
folder() { mkdir f && echo text >f/old && chown -R 1001:2000 f && chmod "$1" f; }

modes() {
    for mode in 640 064 606; do
        each "file $mode" 'cat f' 'echo more >>f' 'touch f' 'touch -d @5 f' 'chmod 600 f' \
            'chown 1002 f' 'chgrp 2001 f' 'chgrp 1001 f' 'setfattr -n user.a -v b f'
    done
    for mode in 750 730 705 1777 1770 2777; do
        each "folder $mode" 'ls f' 'cat f/old' 'rm -f f/old' 'mv f/old f/new' \
            'touch f/new; mkdir f/dir; mkfifo f/fifo; ln -s old f/link' \
            'touch f/new; mv -f f/new f/old'
    done
    each 'file 644; setfattr -n trusted.a -v b f' 'getfattr -d -m - f' 'setfattr -n trusted.a -v c f'
}

privileges() {
    for mode in 6777 6766 6775 6755; do
        each "file $mode" 'echo more >>f' ': >f' 'truncate -s 2 f' 'fallocate -l 9 f' \
            'fallocate -p -l 2 f' 'cp source f' 'chgrp 1001 f' 'chown 1001 f' 'chmod 2755 f' \
            'setfacl -m u:1003:r f'
    done
    # Root opens the file for a user whom its mode may forbid to write.
    local command user
    for command in 'echo more >&3' 'cat source >&3'; do
        for user in "${everyone[@]}"; do
            scene='an inherited descriptor'
            rm -rf f
            file 6755
            as "$user" "$command" 3<>f
        done
    done
    # FUSE sends this just as it sends the prelude to a write, so nobody who could be writing tries it.
    each 'file 6755' 'chown "" f'
    each 'file 6755; exec 4>>f' 'exec 4<f; chown "" f'
    exec 4>&-
    each 'echo text >f; chown 1001:3000 f; chmod 6775 f' 'chown "" f'
    each 'folder 6777' 'chown 1001 f' 'chmod 2775 f' 'install -m 2755 source f/new'
    # The capability to bind low ports, which any change takes away.
    local capable='setfattr -n security.capability -v 0sAQAAAgAEAAAAAAAAAAAAAAAAAAA= f'
    each "file 777; $capable" {'echo more >>f','truncate -s 2 f','chgrp 2000 f'}'; getfattr -m - f'
}

acls() {
    for acl in u:1003:rw g:2001:r,g::- u:1003:rw,m::r u:1002:-; do
        each "file 640; setfacl -m $acl f" 'cat f' 'echo more >>f' 'chmod 604 f; getfacl -n f' \
            'setfacl -b f; getfacl -n f'
    done
    local make='umask 077; touch f/new; mkdir -p f/a/b; mkfifo f/fifo; ln -s old f/link'
    local show='getfacl -n f f/new f/a/b f/fifo'
    for acl in u:1003:rwx,d:u:1003:rwx,d:g:2001:rx d:u::rwx,d:g::rwx,d:o::r; do
        each "folder 2770; setfacl -m $acl f" "$make; $show" "setfacl -k f; $make; $show"
    done
}

echo other >source
case $1 in
modes) modes ;;
privileges) privileges ;;
acls) acls ;;
*) exit 2 ;;
esac
