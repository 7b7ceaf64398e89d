# shellcheck shell=bash
# Every pairing of Leap and Linux over RDMA, on the guest's own addresses.
prefix=nqn.2026-12.org.example
here=10.0.2.15
here6=fd00::15
mkdir /tmp/{server,client}
cd /tmp/server || exit

# says TEXT COMMAND...: the command must fail with that text, however it is wrapped.
says() {
    refused "${@:2}" &>/tmp/said
    tr -cs '[:graph:]' ' ' </tmp/said | grep -qF "$1" || fail "not '$1': $(</tmp/said)"
}

# number NAME: the sum of such figures in the status of the node in this folder.
number() {
    leap status --json | grep -oE "\"$1\": ?[0-9]+" | tr : ' ' | awk '{ sum += $2 } END { printf "%d", sum }'
}

exceeds() {
    [ "$(number "$1")" -gt "$2" ]
}

# Small writes go in their capsules, and large ones by key.
verify() {
    local size
    for size in 4k 256k; do
        leap bench "$1" --rw randrw --verify --fill --span 2M --depth 8 --seconds 1 --bs "$size" | tee /tmp/report
        grep -qE 'verified +[1-9][0-9]* reads, 0 wrong' /tmp/report
    done
}

# serve ADDRESS [KEYS OF THE FAULT STORE]: writes the server's manifest.
serve() {
    cat >/tmp/server/leap.toml <<END
[store.image]
type = "file"
path = "disk.img"
size = "16MiB"
[store.fault]
type = "fault"
on = "image"
${2:-}
[drive.open]
on = "fault"
nqn = "$prefix:open"
attach = ["rdma://$1:4420", "rdma://[$here6]:4420"]
allow_any_host = true
[store.ram]
type = "memory"
size = "16MiB"
[drive.guarded]
on = "ram"
nqn = "$prefix:guarded"
attach = ["rdma://$1:4420"]
allow_hosts = [{ nqn = "$prefix:guest", key_file = "/tmp/host.key", controller_key_file = "/tmp/drive.key" }]
END
}

# use NAME PORT TIMEOUT [KEYS]: adds a remote store, and a drive on it, to the client's manifest.
# Over TCP the store is given the node's own buffers, where a socket gives it a guest's memory.
use() {
    cat >>/tmp/client/leap.toml <<END
[drive.$1]
on = "far-$1"
nqn = "$prefix:near-$1"
attach = ["vfio-user:$1.sock", "tcp://127.0.0.1:4430"]
[store.far-$1]
type = "remote"
url = "rdma://$here:$2"
timeout = "$3"
$4
END
}

echo "== A machine that is not set up"
for key in host drive; do (umask 077 && nvme gen-dhchap-key -n "$prefix:guest" >"/tmp/$key.key"); done
serve $here
library=$(realpath /usr/lib/*/librdmacm.so.1)
mount --bind /dev/null "$library"
says 'install librdmacm' leap bench rdma://$here:4420
umount "$library"
says 'no RDMA device' leap run

modprobe -a rdma_rxe rdma_ucm nvme-rdma nvmet-rdma loop
ip addr add $here6/64 dev eth0 nodad
rdma link add soft type rxe netdev eth0
wait_until grep -q ACTIVE /sys/class/infiniband/soft/ports/1/state
says 'connection refused' leap bench rdma://$here:4420
start_leap
serve 127.0.0.1
says 'RDMA has no loopback' leap apply
serve $here

echo "== Linux's host, Leap's target"
target=(-t rdma -a "$here" -s 4420)
guest=(--hostnqn "$prefix:guest" --hostid 11111111-2222-3333-4444-555555555555)
stranger=(--hostnqn "$prefix:stranger" --hostid 11111111-2222-3333-4444-666666666666)

nvme discover "${target[@]}" "${guest[@]}" | tee /tmp/found
expect "$(grep -c "subnqn: *$prefix" /tmp/found)" 2
expect "$(grep -c 'trtype: *rdma' /tmp/found)" 2
expect "$(nvme discover -t rdma -a $here6 -s 4420 "${stranger[@]}" | grep -c "subnqn: *$prefix")" 1
use_remote "$prefix:open" "${target[@]}" "${guest[@]}"
use_remote "$prefix:guarded" "${target[@]}" "${guest[@]}" --dhchap-secret "$(</tmp/host.key)" --dhchap-ctrl-secret "$(</tmp/drive.key)"
dmesg | grep 'controller authenticated'
expect_quiet_kernel
refused nvme connect "${target[@]}" -n "$prefix:guarded" "${stranger[@]}"
refused nvme connect "${target[@]}" -n "$prefix:guarded" "${guest[@]}" --dhchap-secret "$(</tmp/drive.key)"

echo "== The load generator, on both targets"
mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
port=/sys/kernel/config/nvmet/ports/1
subsystem=/sys/kernel/config/nvmet/subsystems/$prefix:linux
truncate -s 16M /tmp/linux.img
mkdir "$port" "$subsystem" "$subsystem/namespaces/1"
losetup --find --show /tmp/linux.img >"$subsystem/namespaces/1/device_path"
echo 1 | tee "$subsystem"/{namespaces/1/enable,attr_allow_any_host}
echo rdma >"$port/addr_trtype"
echo ipv4 >"$port/addr_adrfam"
echo $here >"$port/addr_traddr"
echo 4421 >"$port/addr_trsvcid"
ln -s "$subsystem" "$port/subsystems/"
verify "rdma://$here:4421"
verify "rdma://[$here6]:4420"
leap bench "rdma://$here:4420" --rw randrw --verify --depth 255 --bs 16k --seconds 1

echo "== Leap's host, on both targets"
cd /tmp/client || exit
use linux 4421 100s "nqn = '$prefix:linux'"
use guarded 4420 100s "nqn = '$prefix:guarded'
host_nqn = '$prefix:guest'
key_file = '/tmp/host.key'
controller_key_file = '/tmp/drive.key'"
use hasty 4420 3s "nqn = '$prefix:open'"
start_leap
verify linux
verify "tcp://127.0.0.1:4430/$prefix:near-linux"
verify guarded

echo "== The server's runtime dies under I/O"
written=$(number written_bytes)
leap bench "tcp://127.0.0.1:4430/$prefix:near-guarded" --rw randrw --verify --depth 8 --bs 32k --span 2M --seconds 1000 &
load=$!
wait_until exceeds written_bytes $((written + 1000000))
reissued=$(number reissued_commands)
runtime=$(cd /tmp/server && number pid)
# Stopping it first leaves commands unanswered.
kill -STOP "$runtime"
sleep 1
kill -KILL "$runtime"
wait_until exceeds reissued_commands "$reissued"
wait_until exceeds written_bytes $(($(number written_bytes) + 1000000))
kill "$load"
wait "$load"
expect "$(cd /tmp/server && number restarts)" 1

echo "== Commands that are given up leave their memory and the node whole"
serve $here 'stall = true'
(cd /tmp/server && leap apply)
says 'failed' leap bench "tcp://127.0.0.1:4430/$prefix:near-hasty" --rw randrw --bs 64k --depth 8 --seconds 0.1
serve $here
(cd /tmp/server && leap apply)
wait_until leap bench hasty --depth 1 --seconds 0.1
verify guarded
expect "$(number restarts)" 0
