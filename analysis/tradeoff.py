"""Cost against SOC error, and each estimator's coverage."""

from _environment import enter

if __name__ == "__main__":
    enter()
    from fastbms.cli.reading import figure_script

    figure_script("tradeoff", __doc__)
