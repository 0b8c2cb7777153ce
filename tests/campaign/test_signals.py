import signal
import time

import pytest

from fastbms.cli.base import _stopping_in_order


class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


def _raw_object_cache_notify():
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        pytest.fail("LLVM's callback was cut short")


@pytest.mark.parametrize("unlucky", [Finalised, _raw_object_cache_notify])
def test_a_kill_stops_a_command_where_python_drops_exceptions(unlucky):
    with pytest.raises(KeyboardInterrupt), _stopping_in_order():
        unlucky()
        for _ in range(500):
            time.sleep(0.01)
