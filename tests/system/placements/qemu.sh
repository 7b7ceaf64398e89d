#!/usr/bin/env bash
# The lab's QEMU, on a machine whose KVM opens and then runs nothing. With NO_BOOT, nothing runs.
arguments=()
for argument; do
    if [ "$argument" = kvm ]; then
        echo tried >>"$0.kvm"
        arguments+=(tcg -S)
    else
        arguments+=("$argument")
    fi
done
exec "$REAL_QEMU" "${arguments[@]}" ${NO_BOOT:+-S}
