"""Runs work that calls a user's C in a second process, so that a crash or a hang ends in a message.

The whole of a task runs there, so a step costs nothing more. Each thread keeps its process for later calls. Before each
call into C, that process notes its *place* in a few words of shared memory, which outlast it.
"""

import contextlib
import functools
import mmap
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
import weakref
from collections.abc import Callable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from fastbms.arrays import Integers
from fastbms.errors import InputError, RunError
from fastbms.plugins.c_library import Firmware

PLUGIN, FUNCTION, TRIAL, STEP, CALLS = range(5)  # the place. PLUGIN is 0 outside any
FUNCTIONS = ("bms_start", "bms_option", "bms_bleed", "bms_update", "bms_size", "loading")
START, OPTION, BLEED, UPDATE, SIZE, LOADING = range(len(FUNCTIONS))
HANG_SECONDS = 10.0  # of one call
_POLL_SECONDS = 0.25
_PLACE_BYTES = 8 * (CALLS + 1)
_SERVE = "import sys; sys.path[:] = sys.argv[2:]; from fastbms.plugins.isolation import serve; serve(sys.argv[1])"

_shared_place: Integers | None = None  # in the second process
_threads = threading.local()


class Crash(RunError):
    """A user's C has died or does not return."""


class Overrun(InputError):
    """A user's C has written outside its memory, so its process is not used again."""


class _Callback(NamedTuple):
    """Stands for the argument at this position, which is a function of the caller's."""

    position: int


def is_apart() -> bool:
    return _shared_place is not None


def place() -> Integers:
    return np.zeros(CALLS + 1, np.int64) if _shared_place is None else _shared_place


def _read_into(stream: IO[bytes], inbox: "queue.Queue[Any]", at_end: Callable[[], object]) -> None:
    """Each message is itself pickled bytes, so that only the thread that takes it runs any code."""
    with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError), stream:
        while True:
            inbox.put(pickle.load(stream))
    at_end()


def _send(stream: IO[bytes], message: Any) -> None:
    import cloudpickle

    pickle.dump(cloudpickle.dumps(message), stream)
    stream.flush()


def _portable(error: Exception) -> Exception:
    import cloudpickle

    where = "".join(traceback.format_exception(error))
    try:
        copy: Exception = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RunError(where)
    if not isinstance(error, InputError):
        copy.add_note(where)
    return copy


def serve(path: str) -> None:
    """The second process. It ends with its caller, even while the C hangs. What the C prints goes to stderr."""
    global _shared_place
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with open(path, "r+b") as file:
        _shared_place = np.frombuffer(mmap.mmap(file.fileno(), _PLACE_BYTES), np.int64)
    with contextlib.suppress(OSError):
        os.unlink(path)
    inbox: queue.Queue[bytes] = queue.Queue()
    threading.Thread(target=_read_into, args=(requests, inbox, lambda: os._exit(0)), daemon=True).start()

    def call_back(position: int, *values: Any) -> None:
        _send(replies, (position, values))

    while True:
        request = inbox.get()
        try:
            function, given = pickle.loads(request)
            arguments = [functools.partial(call_back, *each) if isinstance(each, _Callback) else each for each in given]
            _send(replies, ("returned", function(*arguments)))
        except Exception as error:
            _send(replies, ("raised", _portable(error)))


def _stop(process: subprocess.Popen[bytes], inbox: "queue.Queue[Any]", path: str) -> None:
    process.kill()
    process.wait()
    with contextlib.suppress(OSError):
        os.unlink(path)
    with contextlib.suppress(OSError):
        process.stdin.close()  # type: ignore[union-attr]
    with contextlib.suppress(queue.Empty):  # so that the reading thread can end
        while True:
            inbox.get_nowait()


class _Process:
    def __init__(self) -> None:
        with tempfile.NamedTemporaryFile(prefix="fastbms-", delete=False) as file:
            file.write(bytes(_PLACE_BYTES))
            file.flush()
            self._place = np.frombuffer(mmap.mmap(file.fileno(), _PLACE_BYTES), np.int64)
        command = [sys.executable, "-c", _SERVE, file.name, *map(str, sys.path)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._inbox: queue.Queue[bytes | None] = queue.Queue(4)
        self.stop = weakref.finalize(self, _stop, self.process, self._inbox, file.name)
        reading = (self.process.stdout, self._inbox, functools.partial(self._inbox.put, None))
        threading.Thread(target=_read_into, args=reading, daemon=True).start()

    def _crash(self, firmwares: Sequence[Firmware], what: str) -> Crash:
        plugin, function, trial, step, _ = self._place.tolist()
        for firmware in firmwares:
            if firmware.number == plugin:
                where = f"in {FUNCTIONS[function]}" + f", in trial {trial}" * (function <= UPDATE)
                return Crash(f"{firmware} {what} {where}" + f" at step {step}" * (function in (BLEED, UPDATE)))
        return Crash(
            f"the process that runs {' and '.join(map(str, firmwares))} {what} between two calls. "
            "It may have run out of memory, or the C may have written outside its own"
        )

    def _next(self, firmwares: Sequence[Firmware]) -> bytes:
        """It counts its own waits, so that a pause of the whole run is no hang."""
        seen, waited = None, 0.0
        while waited < HANG_SECONDS:
            try:
                message = self._inbox.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                now = self._place.tolist()
                seen, waited = now, waited + _POLL_SECONDS if now == seen and now[PLUGIN] else 0.0
                continue
            if message is not None:
                return message
            code = self.process.wait()
            raise self._crash(
                firmwares, f"crashed ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
            )
        raise self._crash(firmwares, f"hangs: it has not returned for {HANG_SECONDS:g} s")

    def call(self, firmwares: Sequence[Firmware], function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        try:
            given = [_Callback(position) if callable(each) else each for position, each in enumerate(arguments)]
            with contextlib.suppress(BrokenPipeError):  # its end says why
                _send(self.process.stdin, (function, given))  # type: ignore[arg-type]
            while isinstance((reply := pickle.loads(self._next(firmwares)))[0], int):
                arguments[reply[0]](*reply[1])
            if reply[0] == "raised" and isinstance(reply[1], Overrun):
                raise reply[1]
        except BaseException:
            self.stop()
            raise
        if reply[0] == "raised":
            raise reply[1]
        return reply[1]


def call_apart(firmwares: Sequence[Firmware], function: Callable[..., Any], *arguments: Any) -> Any:
    """function(*arguments) in the second process. An argument that is a function is called back here."""
    if getattr(_threads, "own", None) is None or _threads.own.process.poll() is not None:
        _threads.own = _Process()
    return _threads.own.call(firmwares, function, arguments)
