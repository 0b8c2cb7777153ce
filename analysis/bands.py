"""Total SOC against the reference, with 2-sigma bands over all trials."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("bands", __doc__)
