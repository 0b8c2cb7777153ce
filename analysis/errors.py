"""SOC error against time over all trials, with the claimed sigma."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("errors", __doc__)
