"""What probing costs in life: lfp-aged for ten years, while its cells go on ageing. It takes some minutes."""

import fastbms

ARMS = ("adaptive", "rota", "calibrating")
METRICS = ("capacity_loss", "feedback_rmse", "cycles", "cost")

if __name__ == "__main__":
    arms = fastbms.load_scenario("lfp-aged").to_dict()["arms"]
    keys = {"steps": 10 * 8760 * 4, "trials": 24, "seed": 2027, "traces": 0, "arms": {arm: arms[arm] for arm in ARMS}}
    keys |= {"cells.0.ageing": "lfp-naumann", "cells.0.ageing_spread": 0.1}
    result = fastbms.run(fastbms.load_scenario("lfp-aged", keys), "runs/ten-years.h5")
    for arm in ARMS:
        print(arm, {name: float(result.values(arm, name).mean()) for name in METRICS})
    fastbms.plot(result, "ageing").savefig("runs/ten-years.png")
