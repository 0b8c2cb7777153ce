import numba
import numpy as np
from scipy import stats

from fastbms.duty import DUTY
from fastbms.noise import DRIFT_STREAM, START_STREAM, STEP_STREAM, Noise, philox
from fastbms.plant import PLANT
from fastbms.sensors import SENSORS


def test_philox_gives_the_published_answers():
    block = numba.njit(lambda counter, key: philox((counter[0], counter[1], counter[2], counter[3]), key[0], key[1]))
    assert block(np.zeros(4, np.uint64), np.zeros(2, np.uint64)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    counter, key = np.uint64([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344]), np.uint64([0xA4093822, 0x299F31D0])
    assert block(counter, key) == (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1)


def test_the_streams_are_independent_standard_normals():
    noise = Noise(7, 0, 100_000, 2)
    places = [(stream, index) for stream in range(3) for index in range(2)]
    streams = np.array([*(noise.normals(*place).copy() for place in places), Noise(8, 0, 100_000, 2).normals(0, 0)])
    streams = streams.reshape(-1, 100_000)
    assert stats.kstest(streams.ravel(), "norm").pvalue > 0.01
    assert abs(np.mean(np.abs(streams) > 3.5) / (2 * stats.norm.sf(3.5)) - 1) < 0.1
    together = np.vstack([streams[:, 1:], np.abs(streams[:, 1:]) > 0.6745, streams[:1, :-1]])
    assert np.abs(np.corrcoef(together) - np.eye(len(together))).max() < 0.015


def test_a_trial_draws_the_same_in_any_batch():
    np.testing.assert_array_equal(
        Noise(3, 1000, 50, 9).normals(0, 4)[:, :5, 17], Noise(3, 1017, 1, 5).normals(0, 4)[:, :, 0]
    )


def test_no_two_parts_share_a_stream_of_their_own():
    own = [part.stream for part in (*DUTY, *PLANT, *SENSORS) if part.stream is not None]
    streams = [STEP_STREAM, START_STREAM, DRIFT_STREAM, *own]
    assert streams[:3] == [0, 1, 2] and len(set(streams)) == len(streams)
