import numpy as np
import pytest

import fastbms
from fastbms.plugins.names import own_code_warnings
from fastbms.protocols import Plugins
from fastbms.results.summary import summarise


def returning(make):
    class Plugin:
        def __init__(self, model, trials):
            self.shape = (trials, model.energy.size)

        def control(self, *_):
            return make(self.shape)

        update = control

    return Plugin


def run_with(arm, out=None, workers=1, **plugins):
    return fastbms.run(
        "paper",
        out,
        overrides={"trials": 20, "steps": 4, "arms": {"a": arm}},
        workers=workers,
        progress=False,
        **plugins,
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda shape: np.zeros(shape[1]), r"shape \(9,\)"),
        (lambda shape: np.full(shape, np.nan), "NaN for cell 0"),
        (lambda _: None, "NoneType"),
    ],
)
def test_a_bad_current_is_named(make, message):
    with pytest.raises(fastbms.InputError, match=f"controller 'mine' at step 0 .*{message}"):
        run_with({"controller": "mine"}, controllers={"mine": returning(make)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (np.zeros, r"return \(mean, variance\)"),
        (lambda shape: (np.zeros(shape), -np.ones(shape)), "negative"),
        (lambda shape: (np.full(shape, np.nan), np.ones(shape)), "mean .* NaN"),
    ],
)
def test_a_bad_estimate_is_named(make, message):
    with pytest.raises(fastbms.InputError, match=message):
        run_with({"feedback": "mine"}, estimators={"mine": returning(make)})


def test_an_error_on_a_worker_reaches_the_user():
    with pytest.raises(fastbms.InputError, match="NaN"):
        run_with(
            {"controller": "mine"},
            workers=2,
            controllers={"mine": returning(lambda shape: np.full(shape, np.nan if shape[0] > 1 else 0))},
        )


def test_currents_past_the_limits_are_clipped_and_counted():
    result = run_with({"controller": "mine"}, controllers={"mine": returning(np.ones)})
    assert (result.trace("a", "current") == 0.5).all()
    assert summarise(result)["arms"]["a"]["counts"]["currents_clipped"] == 20 * 4 * 9


def test_an_soc_in_percent_is_refused_and_a_smaller_excess_is_counted():
    def giving(soc):
        mine = returning(lambda shape: (np.full(shape, soc), np.ones(shape)))
        return run_with({"feedback": "mine"}, estimators={"mine": mine})

    with pytest.raises(fastbms.InputError, match="SOC of 50; it must be a fraction"):
        giving(50.0)
    assert giving(1.1).counts("a")["estimates_clipped"] == 20 * 4 * 9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arms.coulomb.options.full_v": 3450}, "never set to full"),
        ({"arms.coulomb.options.full_v": 3.0}, "when half empty"),
        ({"faults": [{"sensor": "voltage", "kind": "dropout", "per_day": 1.0, "hours": 1 / 3600}]}, "300 times as"),
    ],
)
def test_a_value_that_cannot_act_as_meant_is_warned_of(keys, message):
    assert not own_code_warnings(fastbms.load_scenario("home-battery", {"arms.coulomb.options.full_v": 3.5}), Plugins())
    (warning,) = own_code_warnings(fastbms.load_scenario("home-battery", keys), Plugins())
    assert message in warning


def test_changed_code_is_not_mixed_into_an_old_file(tmp_path):
    class Changed(returning(np.zeros)):
        pass

    run_with({"controller": "mine"}, tmp_path / "x.h5", controllers={"mine": returning(np.zeros)})
    with pytest.raises(fastbms.InputError, match=r"code of.*mine"):
        run_with({"controller": "mine"}, tmp_path / "x.h5", controllers={"mine": Changed})


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(fastbms.InputError, match="built-in"):
        run_with({}, controllers={"dual": returning(np.zeros)})
