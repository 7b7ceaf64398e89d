# shellcheck shell=bash
# A `flash` drive attached directly, another over TCP, and QEMU's zoned SSD behind `pcie`.
nqn=nqn.2026-12.org.example

# zone N: the state of a zone of $disk, and how many sectors it holds.
zone() {
    blkzone report -o $(($1 * 2048)) -c 1 "$disk" |
        sed -E 's/.*wptr (0x[0-9a-f]+).*zcond: *[0-9]+\((..)\).*/\2 \1/'
}

# exercise DISK CAPACITY MOST_ACTIVE
exercise() {
    disk=$1
    expect "$(<"/sys/block/${disk##*/}/queue/zoned")" host-managed
    expect "$(<"/sys/block/${disk##*/}/queue/max_active_zones")" "$3"
    expect "$(blkzone report "$disk" | grep -c "len 0x000800, cap $2")" 32
    verify_io "$disk" --zonemode=zbd --max_open_zones=4 --size=4M --bsrange=16k-16k
    blkzone reset "$disk"
    expect "$(blkzone report "$disk" | grep -c '(em)')" 32

    blkzone open -o 2048 -c 1 "$disk"
    expect "$(zone 1)" "oe 0x000000"
    head -c 8k /dev/urandom >/tmp/data
    dd if=/tmp/data of="$disk" bs=8k seek=128 oflag=direct status=none
    blkzone close -o 2048 -c 1 "$disk"
    expect "$(zone 1)" "cl 0x000010"
    local first=$((1048576 / $(blockdev --getss "$disk")))
    nvme zns zone-append "$disk" -s "$first" -z 8192 -d /tmp/data
    expect "$(zone 1)" "oi 0x000020"
    cmp <(dd if="$disk" bs=8k skip=129 count=1 iflag=direct status=none) /tmp/data
    refused nvme write "$disk" -s "$first" -c 0 -z 4096 -d /tmp/data &>/tmp/refusal
    grep -i 'Zone Invalid Write' /tmp/refusal
    blkzone finish -o 2048 -c 1 "$disk"
    expect "$(zone 1)" "fu 0x000800"
}

# connect ADDRESS PORT NAME: prints the block device of a drive over TCP.
connect() {
    local subsystem
    nvme connect -t tcp -a "$1" -s "$2" -n "$nqn:$3" --keep-alive-tmo 60 \
        --hostnqn "$nqn:guest" --hostid 11111111-2222-3333-4444-555555555555 >&2
    subsystem=$(grep -lx "$nqn:$3" /sys/class/nvme-subsystem/*/subsysnqn)
    wait_until compgen -G "${subsystem%/*}/nvme*n1" >/dev/null
    wait_until test -b "/dev/$(basename "${subsystem%/*}"/nvme*n1)"
    echo "/dev/$(basename "${subsystem%/*}"/nvme*n1)"
}

modprobe -a vfio-pci nvme-tcp
echo vfio-pci >/sys/bus/pci/devices/0000:00:1a.0/driver_override
echo 0000:00:1a.0 >/sys/bus/pci/drivers_probe

exercise "$(drive 0)" 0x000800 6
exercise "$(connect 10.0.2.2 "$(<port)" far)" 0x000800 0

cd /tmp || exit
cat >leap.toml <<EOF
store.ssd = { type = 'pcie', address = '00:1a.0' }
drive.ssd = { on = 'ssd', nqn = '$nqn:ssd', attach = ['tcp://127.0.0.1:4420'] }
EOF
start_leap
exercise "$(connect 127.0.0.1 4420 ssd)" 0x000600 6
expect_quiet_kernel
