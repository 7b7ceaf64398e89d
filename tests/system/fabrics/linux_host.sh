# shellcheck shell=bash
# Linux's host against Leap's target, and then I/O through a client node while the server dies.
modprobe nvme-tcp
prefix=nqn.2026-12.org.example
target=(-t tcp -a 10.0.2.2 -s "$(<port)")
guest=(--hostnqn "$prefix:guest" --hostid 11111111-2222-3333-4444-555555555555)
stranger=(--hostnqn "$prefix:stranger" --hostid 11111111-2222-3333-4444-666666666666)

nvme discover "${target[@]}" "${guest[@]}" | tee /tmp/found
expect "$(grep -c "subnqn: *$prefix" /tmp/found)" 2
expect "$(nvme discover "${target[@]}" "${stranger[@]}" -g -G | grep -c "subnqn: *$prefix")" 1

use_remote "$prefix:disk" "${target[@]}" "${guest[@]}"
use_remote "$prefix:disk" "${target[@]}" "${guest[@]}" --hdr-digest --data-digest --disable-sqflow
use_remote "$prefix:guarded" "${target[@]}" "${guest[@]}" --dhchap-secret "$(<host.key)"
use_remote "$prefix:guarded" "${target[@]}" "${guest[@]}" --dhchap-secret "$(<host.key)" --dhchap-ctrl-secret "$(<controller.key)" -g -G
dmesg | grep 'controller authenticated'
expect_quiet_kernel

guarded=(nvme connect "${target[@]}" -n "$prefix:guarded")
other=$(nvme gen-dhchap-key -n "$prefix:guest")
refused "${guarded[@]}" "${stranger[@]}"
refused "${guarded[@]}" "${guest[@]}"
refused "${guarded[@]}" "${guest[@]}" --dhchap-secret "$other"
refused "${guarded[@]}" "${guest[@]}" --dhchap-secret "$(<host.key)" --dhchap-ctrl-secret "$other"

dmesg --clear
disk=$(drive 0)
signal writing
until [ -e done.signal ]; do verify_io "$disk" --size=4M --randseed="$RANDOM"; done
expect_quiet_kernel

# A mirror of two nodes. The first misses some writes, and must have them once it is alone.
disk=$(drive 1)
churn_until() {
    until [ -e "$1.signal" ]; do verify_io "$disk" --size=4M --randseed="$RANDOM"; done
}
signal mirrored
churn_until first-dead
verify_io "$disk" --offset=8M --size=4M
signal written
churn_until second-dead
verify_io "$disk" --offset=8M --size=4M --verify_only
expect_quiet_kernel

# An array whose members work out their own parity. The first writes are only read once one is dead.
disk=$(drive 2)
signal offloaded
wait_for counted
verify_io "$disk" --offset=8M --size=16M --bs=64k --do_verify=0
signal filled
wait_for converted
churn_until member-dead
verify_io "$disk" --size=4M
verify_io "$disk" --offset=8M --size=16M --bs=64k --verify_only
expect_quiet_kernel
