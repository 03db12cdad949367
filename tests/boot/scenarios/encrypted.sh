#!/bin/bash
# An encrypted pool gets its key from systemd's credentials. Without the right key, its unit says so and stays down.
# shellcheck disable=SC2034 # scripts/boot reads it.
TIME_OUT=600

key=/etc/credstore/peelfs.vault.key

boot_1() {
    install_package
    add_disks 1 2 3
    install -d -m 700 /etc/credstore
    echo 'correct horse' >"$key"
    on vault init --encrypt --key-file "$key" /mnt/disk{1..3}
    systemctl enable --now peelfs@vault
    write_files /mnt/vault/secrets
}

# Usage: fails_once TEXT    The unit fails with this message, and systemd does not try again.
fails_once() {
    not systemctl restart peelfs@vault
    is failed systemctl is-active peelfs@vault
    is 2 property peelfs@vault ExecMainStatus
    within 5 says "$1" journalctl --lines 8 --unit peelfs@vault
    not is_mounted vault
}

boot_2() {
    step "the pool is unlocked at boot"
    is running systemctl is-system-running --wait
    check_files /mnt/vault/secrets
    is true status vault .encrypted

    step "with a wrong key, and with none"
    echo 'wrong horse' >"$key"
    fails_once 'wrong key'
    rm "$key"
    fails_once 'needs its key'
    journalctl --boot --output cat --unit peelfs@vault
    # That is longer than RestartSec.
    sleep 12
    is failed systemctl is-active peelfs@vault
    is 0 property peelfs@vault NRestarts

    step "the scrub needs no key"
    systemctl start peelfs-scrub@vault.service

    step "with a key file that is missing"
    echo 'key_file = "/etc/peelfs/absent.key"' >>/etc/peelfs/vault.toml
    fails_once /etc/peelfs/absent.key
    sed -i /^key_file/d /etc/peelfs/vault.toml

    step "with a credential that is itself encrypted"
    echo 'correct horse' | systemd-creds encrypt --name peelfs.key - /etc/peelfs/vault.cred
    mkdir /etc/systemd/system/peelfs@vault.service.d
    printf '[Service]\nLoadCredential=\nLoadCredentialEncrypted=peelfs.key:/etc/peelfs/vault.cred\n' \
        >/etc/systemd/system/peelfs@vault.service.d/key.conf
    systemctl daemon-reload
    systemctl reset-failed
    systemctl start peelfs@vault
    check_files /mnt/vault/secrets
}
