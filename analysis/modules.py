"""Each string's SOC and uncertainty over one trial, above the pack's total."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("modules", __doc__)
