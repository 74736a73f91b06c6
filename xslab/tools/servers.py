"""Starts programs on free ports of 127.0.0.1, and ends them."""

import contextlib
import os
import socket
import subprocess
import time

HOST = "127.0.0.1"
MIB = 1 << 20


def free_ports(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.socket()) for _ in range(count)]
        for probe in probes:
            probe.bind((HOST, 0))
        return [probe.getsockname()[1] for probe in probes]


@contextlib.contextmanager
def running(*command, **options):
    process = subprocess.Popen([str(word) for word in command], **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_until(ready, process, what):
    deadline = time.monotonic() + 120
    while not ready():
        if process.poll() is not None or time.monotonic() > deadline:
            raise SystemExit(f"{process.args[0]} did not {what}")
        time.sleep(0.05)


class Server:
    """A program that serves `port`, for as long as `stack` lasts."""

    def __init__(self, stack, port, *command):
        self.port = port
        self.process = stack.enter_context(running(*command))
        wait_until(self._listens, self.process, f"listen on port {port}")

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def stats(self):
        """The whole numbers among the server's `stats`."""
        with socket.create_connection((HOST, self.port), timeout=60) as connection:
            connection.sendall(b"stats\r\nquit\r\n")
            lines = [line.split() for line in connection.makefile()]
        return {line[1]: int(line[2]) for line in lines if len(line) == 3 and line[2].isdigit()}

    def cpu_seconds(self):
        with open(f"/proc/{self.process.pid}/stat") as stat:
            user, system = stat.read().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def peak_mib(self):
        """The most memory that the process has had resident."""
        with open(f"/proc/{self.process.pid}/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def xslab(stack, binary, device, *flags):
    (port,) = free_ports(1)
    return Server(stack, port, binary, "-D", device, "-a", HOST, "-p", port, "-v", 4, *flags)
