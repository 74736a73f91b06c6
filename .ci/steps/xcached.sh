# Real NBD clients against xcached, with an image and then with nbdkit behind it.
xcached=$(realpath "${XCACHED:-${CARGO_TARGET_DIR:-target}/release/xcached}")
work=$(mktemp -d)
server= upstream=
trap 'kill -KILL $server $upstream 2>/dev/null || true; rm -rf "$work"' EXIT
cd "$work"
uri="nbd+unix:///?socket=$work/front"

wait_for() {
    for _ in $(seq 600); do
        if [ -S "$1" ] || [ -s "$1" ]; then return; fi
        sleep 0.05
    done
    echo "$1 did not appear" >&2
    return 1
}

start_upstream() {
    rm -f back back.pid
    nbdkit --foreground --unix back --pidfile back.pid file image &
    upstream=$!
    # It writes this once it listens.
    wait_for back.pid
}

# Not a whole number of objects or of buckets, and with holes, so that nbdcopy sends zeros too.
size=$((21 * 1024 * 1024 + 1536))
head -c 6M /dev/urandom >source
head -c 9M /dev/urandom | dd of=source bs=1M seek=11 iflag=fullblock status=none
truncate -s $size source

for backend in file upstream; do
    for policy in writeback writethrough; do
        echo "xcached: --$backend, $policy"
        head -c $size /dev/urandom >image
        store=image
        if [ $backend = upstream ]; then
            start_upstream
            store="nbd+unix:///?socket=$work/back"
        fi
        "$xcached" --$backend "$store" --total-size 4M --write-policy $policy --unix front &
        server=$!
        wait_for front

        for feature in flush fua trim zero multi-conn; do nbdinfo --can $feature "$uri"; done
        [ "$(nbdinfo --size "$uri")" = $size ]
        qemu-img compare -f raw -F raw image "$uri"

        # Two connections, unaligned sizes, and the cache going out and in under them.
        fio --name=verify --ioengine=nbd --uri="$uri" --rw=randrw --bsrange=512-64k --iodepth=16 \
            --numjobs=2 --size=10M --offset_increment=10M --fsync=64 --verify=crc32c \
            --verify_fatal=1 --serialize_overlap=1 --output=fio.log &
        load=$!
        for action in plug-out plug-in stats; do "$xcached" ctl front.ctl $action >/dev/null; done
        wait $load || { cat fio.log; exit 1; }

        nbdcopy source "$uri"
        if [ $backend = upstream ]; then
            kill -KILL $upstream
            wait $upstream 2>/dev/null || true
            start_upstream
            # Data that failed to be written meanwhile may fill the pool until its next retry. The
            # first flush can still meet an attempt from before the return.
            "$xcached" ctl front.ctl flush || "$xcached" ctl front.ctl flush
        fi
        qemu-img compare -f raw -F raw source "$uri"
        nbdcopy "$uri" - | cmp - source
        qemu-io -f raw -c 'write -P 7 4194000 1000' -c 'read -P 7 4194000 1000' "$uri" >/dev/null
        head -c 1000 /dev/zero | tr '\0' '\7' >patch
        cp source expected
        dd if=patch of=expected bs=1000 seek=4194 conv=notrunc status=none

        kill -TERM $server
        wait $server
        server=
        cmp image expected
        if [ -n "$upstream" ]; then
            kill $upstream
            wait $upstream || true
            upstream=
        fi
    done
done
