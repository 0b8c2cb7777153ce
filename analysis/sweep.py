"""Metrics, and their change from the baseline, against a swept value."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("sweep", __doc__)
