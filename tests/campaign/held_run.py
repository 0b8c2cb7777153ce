"""The command line, held at a moment that a test names, so that its signal meets no race.

`python held_run.py MOMENT ARGUMENTS...` prints "held" there, and goes on when its input ends.
"""

import select
import signal
import sys

from fastbms.campaign.output import Output
from fastbms.campaign.scheduling import Dispatcher
from fastbms.cli import main
from fastbms.results import writer

MOMENTS = {
    "begun": (Output, "begin", lambda *_: True),
    "computing": (Dispatcher, "reported", lambda self, task, report: report.seconds is not None),
    "writing": (writer._ArmWriter, "write", lambda *_: True),
}


def hold_after(owner, name, reached):
    original = getattr(owner, name)

    def held(*arguments):
        original(*arguments)
        if reached(*arguments):
            setattr(owner, name, original)
            print("held", flush=True)
            while not select.select([0], [], [], 0.05)[0]:  # in turns, since another thread may get the signal
                pass

    setattr(owner, name, held)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # the tests may run in the background, or under nohup
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    hold_after(*MOMENTS[sys.argv[1]])
    main(sys.argv[2:])
