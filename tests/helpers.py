"""Scenarios and shortcuts that many tests use."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import fastbms
from fastbms.battery.pack import Pack
from fastbms.engine.policy import Policy, PreparedArm
from fastbms.engine.trials import whole_trials
from fastbms.noise import Noise
from fastbms.parts import Block
from fastbms.plant import PLANT
from fastbms.sensors import SENSORS
from fastbms.signals import Request
from fastbms.stopwatch import Stopwatch

ROOT = Path(__file__).resolve().parents[1]

UNEVEN = ROOT / "examples" / "uneven-pack.toml"


def scenario(name="paper", overrides=None, **more):
    return fastbms.load_scenario(UNEVEN if name == "uneven" else name, (overrides or {}) | more)


def pack_of(scenario):
    return Pack.build(scenario.settings, scenario.curves)


def arrays_of(scenario, arm, start, stop):
    return whole_trials(PreparedArm(scenario, arm), start, stop)


def run(name="paper", overrides=None, **more):
    return fastbms.run(scenario(name, overrides, **more), workers=1, progress=False)


def policy_of(prepared, trials, step=0):
    forecast = prepared.forecast(np.zeros(trials, np.int64))
    forecast.move_to(step)
    return Policy(prepared, forecast, 0, Stopwatch())


class FixedNoise:
    """The same normals [2, cells, trials] for every stream and step."""

    def __init__(self, values):
        self.values, self.first_trial = values, 0

    def normals(self, stream, index):
        return self.values


class Bench:
    """The plant and its sensors alone, with the currents set by hand."""

    def __init__(self, scenario, trials, noise=None):
        pack = pack_of(scenario)
        self.block, self._step = Block(pack, scenario.duty, trials, noise or Noise(0, 0, trials, pack.size)), 0
        self._parts = [part(self.block) for part in (*PLANT, *SENSORS) if part.wanted(pack, scenario.duty)]

    def move(self, current):
        """Gives the voltages that are read after it."""
        self.block.request = Request(np.array(current, float))
        for method in ("carry", "step"):
            for part in self._parts:
                getattr(part, method)(self._step)
        self._step += 1
        return self.block.readings.voltage.copy()


def planned(scenario, arm, step, mean, covariance):
    """The moves [trials, horizon, cells] for these beliefs, and the controller. A 2-D covariance is diagonal."""
    policy = policy_of(PreparedArm(scenario, arm), len(mean), step)
    belief = policy.feedback
    belief.mean[:] = np.transpose(mean)
    if np.ndim(covariance) == 2:
        belief.variance[:] = np.transpose(covariance)
    else:
        belief.covariance = np.ascontiguousarray(np.moveaxis(covariance, 0, 2))
    controller = policy.controller
    controller.control(policy.forecast, belief)
    plan = controller.condenser.problems.plan[:, :, : len(mean)]
    return controller.condenser.amps_per_unit * np.moveaxis(np.diff(plan, axis=0, prepend=0), 2, 0), controller


def random_covariance(random, size, scale=0.05):
    root = random.normal(size=(size, size))
    return scale * (root @ root.T / size + 0.1 * np.eye(size))


def command(*arguments):
    return [sys.executable, "-m", "fastbms", *map(str, arguments)]


def call(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=300, **options)


def wait_until(condition, process=None, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, f"it ended early: {process.stderr.read()}"
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
