"""The OCV curves, and where each arm's cells spend their time."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("occupancy", __doc__)
