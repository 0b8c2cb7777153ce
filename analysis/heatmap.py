"""Metrics over two swept values."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("heatmap", __doc__)
