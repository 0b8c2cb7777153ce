"""How trials are cut into tasks. The pools here only pretend to take time, so nothing depends on the machine."""

import threading

import pytest

import fastbms
from fastbms.campaign.clusters.pools import ThisProcess
from fastbms.campaign.output import Output
from fastbms.campaign.scheduling import Dispatcher
from fastbms.campaign.task import Report, compute
from fastbms.engine.policy import PreparedArm
from fastbms.protocols import Plugins
from tests.helpers import scenario


class Pretending:
    """Every step of a trial takes 10 us."""

    def __init__(self, workers, task_seconds=1.0):
        self.workers, self.capacity, self.task_seconds = workers, 2 * workers, task_seconds
        self.tasks, self.waiting = [], []

    def submit(self, task):
        self.tasks.append(task)
        self.waiting.append(task)

    def collect(self, listener):
        task = self.waiting.pop(0)
        listener.reported(task, Report(0, [], 1.0, 1e-5 * (task.stop - task.start) * task.scenario.settings.steps))


def claimed(path, study):
    output = Output(path, study, {}, False)
    output.claim()
    return output


def sizes(tmp_path, pool, **overrides):
    output = claimed(tmp_path / "x.h5", scenario(traces=0, **overrides))
    output.finish = output.release
    Dispatcher([output], pool, lambda done: None).run()
    for arm in output.scenario.settings.arms:
        edges = [edge for task in pool.tasks if task.arm == arm for edge in (task.start, task.stop)]
        assert (edges[0], edges[1:-1:2], edges[-1]) == (0, edges[2::2], overrides["trials"])
    return [task.stop - task.start for task in pool.tasks]


@pytest.mark.parametrize(
    ("trials", "workers", "expected"), [(300, 2, {152, 148}), (480, 1, {240}), (240, 10, {48}), (5, 8, {5})]
)
def test_long_trials_keep_wide_blocks_unless_workers_would_idle(tmp_path, trials, workers, expected):
    assert set(sizes(tmp_path, Pretending(workers), trials=trials, steps=1_000_000)) == expected


def test_tasks_last_the_pools_time_and_shrink_at_the_end(tmp_path):
    cut = sizes(tmp_path, Pretending(50, task_seconds=12), trials=5_000_000)
    assert 0.95 < max(cut) * 50e-5 / 12 <= 1
    assert max(cut[-50:]) < max(cut) / 3


def test_few_tasks_go_out_until_one_has_been_timed(tmp_path):
    cut = sizes(tmp_path, Pretending(200, task_seconds=12), trials=20_000_000)
    assert 16 <= cut.count(cut[0]) < 100 and max(cut) > 4 * cut[0]


def test_a_long_task_reports_its_progress():
    reports = []
    compute(PreparedArm(scenario(steps=10), "dual"), 0, 4, reports.append, interval=0)
    assert [report.share_done for report in reports] == pytest.approx([*(n / 10 for n in range(1, 11)), 1])
    assert [report.seconds is None for report in reports] == [True] * 10 + [False]


class Losing(ThisProcess):
    def __init__(self, widest):
        super().__init__(Plugins())
        self.widest = widest

    def collect(self, listener):
        if self._task.stop - self._task.start > self.widest:
            listener.lost(self._task)
        else:
            super().collect(listener)


def test_a_task_that_outlasts_its_workers_is_narrowed_or_ends_the_run(tmp_path):
    study = scenario(trials=200, steps=3)
    Dispatcher([claimed(tmp_path / "x.h5", study)], Losing(20), lambda done: None).run()
    assert (tmp_path / "x.h5").read_bytes() == fastbms.run(study, tmp_path / "y.h5", workers=1).path.read_bytes()
    with pytest.raises(fastbms.RunError, match="longer walltime"):
        Dispatcher([claimed(tmp_path / "z.h5", study)], Losing(0), lambda done: None).run()


def test_the_next_point_is_computed_while_the_last_is_written(tmp_path):
    first, second = (claimed(tmp_path / f"{seed}.h5", scenario(seed=seed, trials=2, steps=2)) for seed in (0, 1))
    computed, finish, overlapped = threading.Event(), first.finish, []
    first.finish = lambda: (overlapped.append(computed.wait(60)), finish())
    Dispatcher([first, second], ThisProcess(Plugins()), lambda done: done == 4 and computed.set()).run()
    assert overlapped == [True]
    assert len(list(tmp_path.iterdir())) == 2
