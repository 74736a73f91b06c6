#!/usr/bin/python3
"""Measures xslab beside memcached under memcaslap, with equal threads and memory.

Each server has its own memcaslap. All but one are paused at any time, so the rounds interleave
and no server has to be filled twice. The figures are medians, from the servers' own counters.
Needs Linux and Debian's memcached, libmemcached-tools and util-linux-extra (for fincore).
"""

import argparse
import contextlib
import getpass
import os
import pathlib
import signal
import statistics
import subprocess
import tempfile
import time

from servers import HOST, MIB, Server, free_ports, running, wait_until, xslab

CASES = {
    "memory": "the data fits: 1 KiB values, one request in ten a set, 512 MiB",
    "disk": "data 4x the 64 MiB of memory, gets of 4 KB values, device files kept out of the page cache",
    "page-cache": "the same, but the page cache may hold the device files",
}
CONNECTIONS = 32


class Contender:
    """A server and the memcaslap that loads it."""

    def __init__(self, stack, name, server, config, window, device=None):
        self.name, self.server, self.device, self.rounds = name, server, device, []
        load = ["-s", f"{HOST}:{server.port}", "-F", config, "-T", 1, "-c", CONNECTIONS, "-w", window, "-t", "1h"]
        self.load = stack.enter_context(running("memcaslap", *load, stdout=subprocess.DEVNULL))
        # With no sets in its mix, memcaslap first stores its whole window.
        wait_until(lambda: server.stats()["cmd_get"] > 20_000, self.load, "get going")
        self.load.send_signal(signal.SIGSTOP)
        if device:
            with open(device, "rb") as file:
                os.fsync(file.fileno())

    def run(self, seconds, uncached):
        """Sleeps, and meanwhile drops the device file's pages if it is to be `uncached`."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            if uncached:
                with open(self.device, "rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            time.sleep(min(left, 0.1))

    def cached_mib(self):
        """How much of the device file is in the page cache, which the server's own memory leaves out."""
        if not self.device:
            return 0
        return int(subprocess.check_output(["fincore", "--bytes", "--noheadings", "-o", "RES", self.device])) / MIB

    def measure(self, seconds, uncached):
        self.run(0.01, uncached)
        self.load.send_signal(signal.SIGCONT)
        self.run(0.05, uncached)
        before, start, cpu = self.server.stats(), time.monotonic(), self.server.cpu_seconds()
        self.run(seconds, uncached)
        after, elapsed, cpu = self.server.stats(), time.monotonic() - start, self.server.cpu_seconds() - cpu
        self.load.send_signal(signal.SIGSTOP)
        hits, gets, sets = (after[name] - before[name] for name in ("get_hits", "cmd_get", "cmd_set"))
        self.rounds.append((hits / elapsed, cpu * 1e6 / max(gets + sets, 1), 1 - hits / max(gets, 1), self.cached_mib()))


def contenders(case, args, folder, stack):
    fits = case == "memory"
    config = folder / "memcaslap.cfg"
    size, sets, window = (1024, 0.1, "1k") if fits else (4000, 0, "2k")
    config.write_text(f"key\n64 64 1\nvalue\n{size} {size} 1\ncmd\n0 {sets}\n1 {1 - sets}\n")
    shared = ["-t", args.threads, "-m", 512 if fits else 64]

    def memcached(name, *flags, device=None):
        (port,) = free_ports(1)
        command = ["memcached", "-u", getpass.getuser(), "-l", HOST, "-p", port, "-U", 0, *shared, *flags]
        return Contender(stack, name, Server(stack, port, *command), config, window, device)

    def ours(name, *flags):
        device = folder / name.replace(" ", "")
        server = xslab(stack, args.xslab, device, "--device-size", "1G", "-i", 16, *shared, *flags)
        return Contender(stack, name, server, config, window, device)

    def extstore(threads, eager=True):
        # Left to itself extstore writes only when memory runs out, and drops over half of this
        # data. With ext_item_age=0 it writes at once, and keeps all of it.
        name = f"extstore, {threads} I/O threads" + (", eager" if eager else "")
        device = folder / f"extstore-{threads}-{eager}"
        options = f"ext_path={device}:1G,ext_threads={threads},ext_wbuf_size=8,ext_max_sleep=1000"
        return memcached(name, "-o", options + (",ext_item_age=0" if eager else ""), device=device)

    if fits:
        return [memcached("memcached"), ours("xslab")]
    if case == "disk":
        rivals = [extstore(4, eager=False), extstore(4), extstore(16)]
        return [*rivals, ours("xslab"), ours("xslab --no-io-uring", "--no-io-uring")]
    return [extstore(1), extstore(4), ours("xslab"), ours("xslab --no-direct-io", "--no-direct-io")]


def compare(case, args):
    with tempfile.TemporaryDirectory(dir=args.dir) as folder, contextlib.ExitStack() as stack:
        field = contenders(case, args, pathlib.Path(folder), stack)
        for number in range(args.rounds):
            first = number % len(field)
            for contender in field[first:] + field[:first]:
                contender.measure(args.seconds, uncached=case == "disk")
        print(f"\n{case}: {CASES[case]}")
        print(
            f"{'':33}{'hits/s':>9}{'lowest':>9}{'highest':>9}{'CPU us/req':>12}{'misses':>8}"
            f"{'peak MiB':>10}{'page cache':>12}"
        )
        for contender in field:
            hits, cpu, misses, cached = zip(*contender.rounds)
            print(
                f"{contender.name:33}{statistics.median(hits):9.0f}{min(hits):9.0f}{max(hits):9.0f}"
                f"{statistics.median(cpu):12.1f}{statistics.median(misses):8.1%}"
                f"{contender.server.peak_mib():10.1f}{statistics.median(cached):12.0f}",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("xslab", help="the path of a release build")
    parser.add_argument("--case", choices=CASES, action="append", help="default: all")
    parser.add_argument("--threads", type=int, default=2, help="of each server (default: 2)")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--seconds", type=float, default=0.25, help="of one round (default: 0.25)")
    parser.add_argument("--dir", help="a folder on the disk to measure, with 5 GiB free")
    args = parser.parse_args()
    # Being terminated must end the servers too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for case in args.case or CASES:
        compare(case, args)


if __name__ == "__main__":
    main()
