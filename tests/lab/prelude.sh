# shellcheck shell=bash
# Read before the script of every test's guest. Any command that fails ends the test.
set -Eeuo pipefail
shopt -s extglob inherit_errexit
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND" >&2; dmesg | tail -n 30 >&2' ERR

fail() {
    echo "$*" >&2
    return 1
}

# expect ACTUAL WANTED
expect() {
    [ "$1" = "$2" ] || fail "expected '$2', found '$1'"
}

# Runs a command that has to fail. A plain `! command` never stops a script.
refused() {
    if "$@"; then fail "this should have failed: $*"; fi
}

# Repeats a command until it succeeds. The host keeps the time limit.
wait_until() {
    until "$@"; do sleep 0.1; done
}

# signal NAME: ends the host's `guest.wait_for(NAME)`.
signal() {
    : >"/mnt/$1.signal"
}

# wait_for NAME: waits for the host's `guest.signal(NAME)`.
wait_for() {
    wait_until test -e "/mnt/$1.signal"
}

# drive N: prints the block device of the test's Nth drive, from 0, once Linux has found it.
# Linux numbers drives in the order in which their probes happen to run, so this goes by PCI slot.
drive() {
    local slot found
    modprobe nvme
    slot=$(grep -lx 0x010802 /sys/bus/pci/devices/*/class | sed -n "$(($1 + 1))s,/class,,p")
    [ -n "$slot" ] || fail "the guest has no NVMe function number $1"
    until found=$(compgen -G "$slot/nvme/nvme*/nvme*n1"); do sleep 0.1; done
    found=${found##*/}
    found=/dev/${found/c+([0-9])n/n}
    wait_until test -b "$found"
    echo "$found"
}

# verify_io FILE [FIO OPTIONS...]: random writes of mixed sizes, all read back and checked.
verify_io() {
    fio --name=verify --filename="$1" --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite \
        --bsrange=4k-128k --size=16M --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
        --eta=never --output=/tmp/fio.out "${@:2}"
}

# use_remote NQN [OPTIONS OF nvme connect...]: connects, checks the data path, and disconnects.
use_remote() {
    local disk
    nvme connect -n "$1" --keep-alive-tmo 60 "${@:2}"
    wait_until compgen -G '/dev/nvme*n1'
    disk=$(compgen -G '/dev/nvme*n1')
    verify_io "$disk" --size=4M --bssplit=4k/40:8k/20:32k/25:128k/5:512k/10
    blkdiscard -f -l 1M "$disk"
    cmp -n 1M "$disk" /dev/zero
    nvme smart-log "$disk" >/dev/null
    nvme disconnect -n "$1"
}

# Fails if the NVMe driver had to recover from anything, or an I/O failed.
expect_quiet_kernel() {
    refused grep -iE 'nvme.*(time(d )?out|reset|abort|invalid|not ready)|I/O error|nobody cared' <(dmesg)
}

# Resets the machine at once: nothing is synced, and no driver is shut down.
reboot_now() {
    echo b >/proc/sysrq-trigger
    sleep infinity
}

# start_leap [OPTIONS...]: `leap run` in the background, with $! its process, until it is ready.
start_leap() {
    local log
    log=$(mktemp)
    leap run "$@" > >(tee "$log") &
    until grep -q '^ready' "$log"; do
        kill -0 $!
        sleep 0.1
    done
}

if [ -e /mnt/leap ]; then
    install -D /mnt/leap /tmp/bin/leap
    PATH=/tmp/bin:$PATH
fi
