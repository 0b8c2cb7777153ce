"""SOC error and cost against the extra cycles that probing takes."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("probing", __doc__)
