"""Histograms of cost and SOC error on shared bins, with the means marked."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("histograms", __doc__)
