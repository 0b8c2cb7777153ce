"""The capacity that each arm loses over time, beside its SOC error."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("ageing", __doc__)
