"""A scheduler, two workers and the run, each on a host of its own.

The hosts are network namespaces on one bridge, which lies in a further one. Each has private empty folders for its
work, its home and TMPDIR. All connections use TLS, and the links are delayed by wirefilter.
"""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import uuid

import pytest
from distributed import Security

from fastbms.results.journal import journal_path
from tests.helpers import call, command, wait_until

pytestmark = pytest.mark.network

ADDRESSES = {"scheduler": "10.99.0.1", "user": "10.99.0.2", "near": "10.99.0.3", "cut": "10.99.0.4"}
DELAY_MS = 100  # each way, between the scheduler and any other host
STUDY = ("--trials", 960, "--set", "steps=2000", "--set", "traces=5")


def ip(*line):
    subprocess.run(["ip", *line], check=True)


class Network:
    def __init__(self, stack, folder):
        self.stack, self.folder, self.prefix = stack, folder, f"fastbms-{uuid.uuid4().hex[:6]}-"
        keys = Security.temporary().get_tls_config_for_role("worker")
        self.environment = {"PATH": os.environ["PATH"], "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}
        self.environment["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = keys["ca_file"]
        for role in ("SCHEDULER", "WORKER", "CLIENT"):
            self.environment |= {f"DASK_DISTRIBUTED__COMM__TLS__{role}__{k.upper()}": keys[k] for k in ("cert", "key")}
        for host in ("switch", *ADDRESSES):
            ip("netns", "add", self.prefix + host)
            stack.callback(ip, "netns", "delete", self.prefix + host)
            stack.callback(self.kill_all_on, host)
        self.ip("switch", "link add core up type bridge")
        for host, address in ADDRESSES.items():
            self.ip("switch", f"link add to-{host} up type veth peer name eth0 netns {self.prefix}{host}")
            for line in ("link set lo up", f"address add {address}/24 dev eth0", "link set eth0 up"):
                self.ip(host, line)
            self.ip("switch", f"link set to-{host} master {'core' if host == 'scheduler' else self.delayed(host)}")

    def ip(self, host, line):
        ip("-n", self.prefix + host, *line.split())

    def kill_all_on(self, host):
        found = subprocess.run(["ip", "netns", "pids", self.prefix + host], capture_output=True, text=True).stdout
        subprocess.run(["kill", "-9", *found.split()], capture_output=True)

    def spawn(self, host, line, **options):
        with (self.folder / f"{host}.log").open("a") as log:
            line = ["ip", "netns", "exec", self.prefix + host, *map(str, line)]
            return subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)

    def delayed(self, host):
        """A bridge that reaches the core through two taps and the filter."""
        self.ip("switch", f"link add br-{host} up type bridge")
        for tap, bridge in ((f"a-{host}", f"br-{host}"), (f"b-{host}", "core")):
            self.ip("switch", f"tuntap add {tap} mode tap")
            self.ip("switch", f"link set {tap} master {bridge} up")
        socket = self.folder / f"vde-{host}"
        self.spawn("switch", ["vde_switch", "--daemon", "--hub", "--tap", f"a-{host}", "--sock", socket]).wait()
        wait_until((socket / "ctl").exists, seconds=20)
        self.spawn("switch", ["sh", "-c", f"sleep infinity | wirefilter -v {socket}:tap://b-{host} -d {DELAY_MS}"])
        return f"br-{host}"

    def start(self, host, line):
        """The test's folder is empty and private there. The user's host alone keeps the real one."""
        hide = "" if host == "user" else f"mount -t tmpfs tmpfs {self.folder} && "
        script = f"{hide}cd {self.folder} && exec {shlex.join(map(str, line))}"
        private = {name: str(self.folder) for name in ("HOME", "TMPDIR")}
        return self.spawn(host, ["sh", "-c", script], env=self.environment | private)

    def round_trip_ms(self, host):
        line = ["ip", "netns", "exec", self.prefix + host, "ping", "-c", "3", "-w", "20", ADDRESSES["scheduler"]]
        return float(re.search(r"= ([\d.]+)/", subprocess.run(line, capture_output=True, text=True).stdout)[1])


def test_a_run_crosses_a_slow_network_and_survives_a_host_that_is_cut_off(tmp_path_factory):
    folder, local = tmp_path_factory.mktemp("hosts"), tmp_path_factory.mktemp("local") / "x.h5"
    assert call("run", "--out", local, *STUDY).returncode == 0
    scheduler, dask = f"tls://{ADDRESSES['scheduler']}:8786", [sys.executable, "-m"]
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with contextlib.ExitStack() as stack:
        network = Network(stack, folder)
        assert all(network.round_trip_ms(host) > 1.9 * DELAY_MS for host in ("user", "near", "cut"))
        network.start("scheduler", [*dask, "distributed.cli.dask_scheduler", "--host", scheduler, *quiet])
        for host in ("near", "cut"):
            own = ["--host", ADDRESSES[host], "--protocol", "tls", "--nthreads", 1, "--no-nanny"]
            network.start(host, [*dask, "distributed.cli.dask_worker", scheduler, *own, *quiet])
            wait_until(lambda host=host: "Registered to" in (folder / f"{host}.log").read_text())
        run = network.start("user", command("run", "--out", "x.h5", "--scheduler", scheduler, *STUDY))
        stack.callback(run.kill)
        progress = journal_path(folder / "x.h5")
        wait_until(lambda: run.poll() is not None or (progress.exists() and progress.stat().st_size > 100_000))
        network.ip("switch", "link set b-cut nomaster")  # its packets vanish, and neither end is told
        assert run.wait(600) == 0, (folder / "user.log").read_text()
    assert re.search(rf"Remove worker.*{ADDRESSES['cut']}", (folder / "scheduler.log").read_text())
    assert (folder / "x.h5").read_bytes() == local.read_bytes()
