#!/bin/bash
# xcached beside nbdkit's cache filter, both write-back and warm, under fio: 4 KiB random requests at
# depth 16 over a Unix socket. Prints the median IOPS of interleaved rounds, and the percentage of a core
# that each fio job used in that round. Needs fio, nbdkit and nbdcopy.
#
#   cargo build --release -p xcached && benches/nbd.sh [ROUNDS [SECONDS [JOBS]]]
set -euo pipefail
rounds=${1:-5} seconds=${2:-1} jobs=${3:-1}
xcached=$(realpath "${XCACHED:-target/release/xcached}")
work=$(mktemp -d)
servers=()
trap 'kill -KILL "${servers[@]}"; wait 2>/dev/null; rm -rf "$work"' EXIT
cd "$work"

# nbdkit gets blocks of the request's size, its cache file in memory, and the best of three thread counts.
names=(xcached nbdkit-1 nbdkit-4 nbdkit-16)
head -c 128M /dev/urandom >data
for name in "${names[@]}"; do
    truncate -s 128M "$name.img"
    if [ "$name" = xcached ]; then
        "$xcached" --file "$name.img" --total-size 256M --write-policy writeback --unix "$name" 2>log &
    else
        TMPDIR=/dev/shm nbdkit --foreground --unix "$name" --threads "${name#*-}" --filter=cache \
            file "$name.img" cache=writeback cache-on-read=true cache-min-block-size=4096 &
    fi
    servers+=($!)
    until [ -S "$name" ]; do kill -0 $!; sleep 0.05; done
    nbdcopy data "nbd+unix:///?socket=$name"
done

for op in randread randwrite; do
    for _ in $(seq "$rounds"); do
        for name in "${names[@]}"; do
            # Fields 8 and 49 of the terse format are the read and write IOPS, and 88 and 89 the CPU.
            fio --thread --name=$op --ioengine=nbd --uri="nbd+unix:///?socket=$name" --rw=$op --bs=4k --iodepth=16 \
                --numjobs="$jobs" --group_reporting --time_based --runtime="${seconds}s" --minimal |
                awk -F';' 'NF > 49 { printf "%d IOPS, fio at %d%%\n", $8 + $49, $88 + $89 }' >>"$name.$op"
        done
    done
    for name in "${names[@]}"; do
        echo "$op $name $(sort -n "$name.$op" | sed -n "$(((rounds + 1) / 2))p")"
    done
done
echo "xcached at its peak: $(grep VmHWM "/proc/${servers[0]}/status" | tr -s ' \t' ' ')"
