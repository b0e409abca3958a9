"""Several hosts on one machine, each with a network, a name and processes of its own.

Their only link is a switch in this process, which can delay or drop frames. No host has a route to anywhere else, and
each ends, with all that runs on it, when this process does.
"""

import contextlib
import ctypes
import fcntl
import os
import queue
import select
import shutil
import struct
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

from tests.orchestrator.engine.driver.support import descendants, wait_until

PATH = f"{os.environ['PATH']}:/usr/sbin"
_TUNSETIFF, _TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


def why_unavailable():
    if not all(shutil.which(name, path=PATH) for name in ("ip", "unshare", "nsenter")):
        return "needs iproute2 and util-linux"
    if not os.access("/dev/net/tun", os.W_OK) or subprocess.run(["unshare", "--net", "true"]).returncode:
        return "needs /dev/net/tun, and root's right to make namespaces"
    return None


class Host:
    def __init__(self, name, address, hosts_file):
        self.name, self.address, self.hosts_file, self.is_cut_off = name, address, hosts_file, False
        spaces = "--net", "--uts", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"
        # Its first process reaps orphans, and ends when the pipe closes.
        self._holder = subprocess.Popen(["unshare", *spaces, "bash", "-c", "cat; :"], stdin=subprocess.PIPE)
        self.pid = wait_until(lambda: len(found := descendants(self._holder)) == 2 and found, 20)[0].pid
        with ThreadPoolExecutor(1) as thread:
            self.tap = thread.submit(self._open_tap).result()
        setup = (
            f"hostname {name} && mount --bind {hosts_file} /etc/hosts && ip link set lo up && "
            f"ip address add {address}/24 dev eth0 && ip link set eth0 mtu 9000 up"
        )
        subprocess.run(self.command("sh", "-c", setup), env={"PATH": PATH}, check=True)

    def _open_tap(self):
        """The thread stays in the host's network, so it is of no use afterwards."""
        with open(f"/proc/{self.pid}/ns/net") as space:
            assert ctypes.CDLL(None).setns(space.fileno(), 0) == 0
        tap = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", b"eth0", _TAP_WITHOUT_HEADER))
        return tap

    def command(self, *command, cwd="/"):
        spaces = "--net", "--uts", "--mount", "--pid"
        return ["nsenter", f"--target={self.pid}", *spaces, "env", f"--chdir={cwd}", *map(str, command)]

    def processes(self, *words):
        """Those that run here with these words in their command, the parents first."""
        own, found = os.readlink(f"/proc/{self.pid}/ns/pid"), []
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(OSError, psutil.Error):
                if os.readlink(f"/proc/{process.pid}/ns/pid") == own and set(words) <= set(process.cmdline()):
                    found.append(process)
        return sorted(found, key=lambda process: process.pid)

    def kill(self):
        """As a power cut does: nothing says goodbye."""
        self.is_cut_off = True
        self._holder.kill()
        self._holder.wait()
        self._holder.stdin.close()


class Switch:
    def __init__(self, hosts):
        self.hosts, self.delay = {host.tap: host for host in hosts}, 0.0
        self._frames, self._is_on, self._places = queue.SimpleQueue(), True, {}
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._take, self._give)]
        for thread in self._threads:
            thread.start()

    def _take(self):
        while self._is_on:
            for tap in select.select(self.hosts, [], [], 0.1)[0]:
                self._frames.put((time.monotonic() + self.delay, tap, os.read(tap, 1 << 14)))
        self._frames.put(None)

    def _give(self):
        for due, source, frame in iter(self._frames.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            self._places[frame[6:12]] = source
            for tap in [self._places[frame[:6]]] if frame[:6] in self._places else self.hosts.keys() - {source}:
                if not (self.hosts[source].is_cut_off or self.hosts[tap].is_cut_off):
                    with contextlib.suppress(OSError):
                        os.write(tap, frame)

    def close(self):
        self._is_on = False
        for thread in self._threads:
            thread.join()
        for tap in self.hosts:
            os.close(tap)


@contextlib.contextmanager
def network(folder, names):
    """Yields the hosts by name, and their switch. The addresses are those that RFC 5737 keeps for examples."""
    addresses = {name: f"192.0.2.{number}" for number, name in enumerate(names, 1)}
    lines = [f"{address} {name}\n" for name, address in ({"localhost": "127.0.0.1"} | addresses).items()]
    (folder / "hosts").write_text("".join(lines))
    with contextlib.ExitStack() as exits:
        hosts = {}
        for name, address in addresses.items():
            hosts[name] = Host(name, address, folder / "hosts")
            exits.callback(hosts[name].kill)
        yield hosts, exits.enter_context(contextlib.closing(Switch(hosts.values())))
