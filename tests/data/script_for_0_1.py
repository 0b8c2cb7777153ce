"""Uses the whole interface of fastbms 0.1.0. It stands for users' programs, so it is never updated."""

import numpy as np

import fastbms

scenario = fastbms.load_scenario("paper", {"trials": 500, "noise.voltage_variance": 0.01})
result = fastbms.run(scenario, "runs/quiet-sensor.h5")

costs = result.values("dual", "cost")  # one per trial
print(costs.mean(), fastbms.compare(result, "dual").percent)


class Idle:
    def __init__(self, model: fastbms.Model, trials: int):
        pass

    def control(self, step, mean, variance):
        return np.zeros_like(mean)


arms = {"linear": {}, "idle": {"controller": "idle"}}
result = fastbms.run("paper", overrides={"trials": 200, "arms": arms}, controllers={"idle": Idle})

pack = fastbms.LivePack("lfp-site", "dual")
step = pack.start()
for _ in range(3):
    voltages = [3.27] * 7 + [float("nan")]  # read after the currents have flowed for one step
    step = pack.step(voltages, step.current_a)
print(step.current_a, step.soc, step.soc_std)

points = fastbms.sweep(
    "paper", "points", overrides={"trials": 4, "steps": 3}, workers=1, overwrite=True, progress=False
)
stored = fastbms.load_result(points[0].path)
assert (stored.trials, stored.arms, stored.scenario.point) == (4, ["linear", "dual"], {"reference.mean": 3.0})
assert stored.trace("dual", "ekf/mean").shape == (4, 3, 9)
assert np.shape(stored.band("dual", "stored")) == (2, 3)
assert stored.occupancy("dual").shape == (3, 50)
assert stored.counts("dual")["qp_solves"] == 12 and not stored.failed("dual").any()
assert {"cost", "ekf_error", "mhe_coverage"} < set(stored.metrics("dual"))
change, percent, wins, trials = fastbms.compare(stored, "linear", "dual", "overshoot")
assert isinstance(change, fastbms.Estimate) and trials == 4
again = fastbms.load_scenario(stored.scenario.to_dict())
assert (again.reference.size, again.load_kw, again.notes, again.name) == (10, None, (), "scenario")
current_a, soc, soc_std = fastbms.LivePack("paper", "dual").start(targets=[5] * 7)
print("done")
