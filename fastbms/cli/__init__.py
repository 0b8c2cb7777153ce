"""The command line. Commands import what they need when they run, so that --help is instant."""

import atexit
import gc

import click

from fastbms.cli import assurance, cells, inputs, reading, running, stress, tuning
from fastbms.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="fastbms")
def main() -> None:
    """Monte Carlo studies of battery controllers and state-of-charge estimators.

    SCENARIO is a TOML file, a result file, or a built-in name: paper (the default), beyond-paper, lfp-site,
    lfp-plateau, lfp-aged, home-battery, ev-pack, frequency-reserve or day-ahead.
    """
    gc.set_threshold(200_000)  # collecting while Numba and SciPy load only slows the start
    atexit.register(gc.freeze)  # and the exit


for each in (
    running.run,
    running.sweep,
    tuning.tune,
    stress.stress,
    assurance.check,
    assurance.tail,
    assurance.sensitivity,
    assurance.draws,
    running.bench,
    reading.summary,
    reading.plot,
    reading.replay,
    cells.show_log,
    cells.fit,
    cells.estimate,
    inputs.ocv,
    inputs.load,
    inputs.init,
):
    main.add_command(each)
