# shellcheck shell=bash
disk=$(drive 0)
modprobe -a crc32c_generic ext4 nvme-tcp
mkdir /tmp/fs /tmp/clone
mkfs.ext4 -q -b 4096 "$disk"
mount "$disk" /tmp/fs
cp -r /usr/share/seabios /tmp/fs/
dd if=/dev/zero of=/tmp/fs/large bs=1M count=16 conv=fsync status=none
sync

# Files come, move and go until the clone exists, so the journal is never empty.
churn() {
    local round=0
    until [ -e cloned.signal ]; do
        cp -r /tmp/fs/seabios "/tmp/fs/new"
        sync /tmp/fs/new
        rm -rf /tmp/fs/old
        mv /tmp/fs/new /tmp/fs/old
        ((++round != 2)) || signal busy
    done
}
churn

nvme connect -t tcp -a 10.0.2.2 -s "$(<port)" -n nqn.2026-12.org.example:clone --keep-alive-tmo 30
clone=/dev/nvme1n1
wait_until test -b "$clone"
dumpe2fs -h "$clone" | grep needs_recovery
mount "$clone" /tmp/clone
diff -r /usr/share/seabios /tmp/clone/seabios
umount /tmp/clone
e2fsck -fn "$clone"
nvme disconnect -n nqn.2026-12.org.example:clone
signal checked

wait_for trim
rm /tmp/fs/large
sync
fstrim /tmp/fs
umount /tmp/fs
e2fsck -fn "$disk"
expect_quiet_kernel
