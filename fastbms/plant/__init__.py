"""The simulated pack. Its parts start and act in this order."""

from fastbms.parts import Part
from fastbms.plant import charge, converter, meter, overpotential, regulator, spread

PLANT: list[type[Part]] = [
    spread.Spread,
    regulator.Regulator,
    converter.Converter,
    meter.Meter,
    charge.Charge,
    overpotential.Overpotential,
]
