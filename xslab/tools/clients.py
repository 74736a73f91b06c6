#!/usr/bin/python3
"""Checks xslab with stock clients: memccapable, pymemcache, and twemproxy over two instances.

usage: clients.py XSLAB
Needs Linux and Debian's libmemcached-tools, nutcracker and python3-pymemcache.
"""

import contextlib
import hashlib
import pathlib
import shutil
import subprocess
import sys
import tempfile

from pymemcache.client.base import Client

from servers import HOST, MIB, Server, free_ports, xslab

MEMORY = 32
INDEX = 4
# What docs/xslab.md allows above the two limits, for a few connections.
OVERHEAD = 8


def check(holds, message):
    if not holds:
        raise SystemExit(f"failed: {message}")


def value(number):
    return hashlib.shake_128(b"%d" % number).digest(200 + number * 7919 % 6000)


def round_trip(port, mebibytes):
    """Stores that much, and reads all of it back."""
    client = Client((HOST, port), default_noreply=False, no_delay=True, timeout=120)
    batches = [range(first, first + 100) for first in range(0, mebibytes * MIB // 3200 + 100, 100)]
    stored = 0
    for batch in batches:
        items = {f"key{number}": value(number) for number in batch}
        check(client.set_many(items) == [], "a set was refused")
        stored += sum(map(len, items.values()))
    for batch in batches:
        items = {f"key{number}": value(number) for number in batch}
        check(client.get_many(items) == items, f"keys {batch} did not come back")
    client.close()
    print(f"{stored / MIB:.0f} MiB stored and read back")


def overfill(server):
    """Stores three times as many small items as the index holds."""
    client = Client((HOST, server.port), default_noreply=True, timeout=120)
    limit = server.stats()["max_items"]
    for first in range(0, 3 * limit, 1000):
        client.set_many({f"small{number}": b"x" * 400 for number in range(first, first + 1000)})
    check(client.get(f"small{first + 999}") == b"x" * 400, "the last item is missing")
    client.close()
    check(limit // 2 < server.stats()["curr_items"] <= limit, "the index is not near its limit")


def check_tiers(server):
    check(server.stats()["device_reads"] > 0, "nothing was read from the device")
    peak = server.peak_mib()
    print(f"resident at most {peak:.1f} MiB, with limits of {MEMORY} and {INDEX}")
    check(peak <= MEMORY + INDEX + OVERHEAD, "too much resident memory")


def main(binary, folder, stack):
    def start(name):
        flags = ["--device-size", "256M", "-m", MEMORY, "-i", INDEX, "-t", 2]
        return xslab(stack, binary, folder / name, *flags)

    alone = start("alone")
    subprocess.run(["memccapable", "-a", "-h", HOST, "-p", str(alone.port), "-t", "60"], check=True)
    subprocess.run(["memcstat", f"--servers={HOST}:{alone.port}"], check=True, stdout=subprocess.DEVNULL)
    round_trip(alone.port, 4 * MEMORY)
    overfill(alone)
    check_tiers(alone)

    pair = [start("first"), start("second")]
    port, stats_port = free_ports(2)
    (folder / "nutcracker.yml").write_text(
        f"xslab:\n  listen: {HOST}:{port}\n  hash: murmur\n  distribution: ketama\n  servers:\n"
        + "".join(f"    - {HOST}:{server.port}:1 node{n}\n" for n, server in enumerate(pair))
    )
    nutcracker = shutil.which("nutcracker") or "/usr/sbin/nutcracker"
    Server(stack, port, nutcracker, "-c", folder / "nutcracker.yml", "-a", HOST, "-s", stats_port, "-v", 3)
    round_trip(port, 4 * MEMORY * len(pair))
    for server in pair:
        check_tiers(server)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as programs:
        main(sys.argv[1], pathlib.Path(name), programs)
