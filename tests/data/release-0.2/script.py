"""Written for fastbms 0.2.0, which also wrote the cell and the pack beside it. None of them is ever updated."""

from pathlib import Path

import numpy as np

import fastbms

HERE, QUICK = Path(__file__).parent, {"workers": 1, "progress": False}


class Upwards:
    def __init__(self, model, trials):
        self.mpc = fastbms.Mpc(model, trials, "dual", probing=0.5)

    def control(self, step, mean, variance):
        return self.mpc.control(step, mean, variance, gradient=-2.0 * variance)


arms = {"linear": {}, "upwards": {"controller": "upwards"}}
own = fastbms.run("paper", overrides={"trials": 50, "arms": arms}, controllers={"upwards": Upwards}, **QUICK)
assert fastbms.compare(own, "upwards").trials == 50
assert own.error_over_time("linear", "ekf")[0].shape == (50,)
fastbms.plot(own, "errors").savefig("errors.pdf")

for name in ("study.toml", "pack.toml"):
    result = fastbms.run(HERE / name, overrides={"trials": 3, "steps": 200}, **QUICK)
    errors = [row["mean"] for row in fastbms.summary(result) if row["metric"] == "feedback_rmse"]
    assert len(errors) == len(result.arms) and max(errors) < 0.1

Path("rest.csv").write_text("time_s,current_a,voltage_v\n" + "".join(f"{second},0,3.6\n" for second in range(100)))
found = fastbms.estimate(HERE / "cell.toml", "rest.csv", soc=0.5, soc_std=0.2, positive="charge")
assert 0.25 < found.soc[-1] < 0.45

pack = fastbms.LivePack("lfp-site", "dual")
step = pack.step([3.27] * 7 + [float("nan")], pack.start().current_a)
assert np.isfinite([step.current_a, step.soc, step.soc_std]).all()
print("done")
