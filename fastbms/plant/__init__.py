"""The simulated pack. Its parts start and act in this order."""

from fastbms.parts import Part
from fastbms.plant import (
    ageing,
    charge,
    converter,
    lithium_loss,
    meter,
    overpotential,
    regulator,
    self_discharge,
    spread,
    temperature,
)

PLANT: list[type[Part]] = [
    lithium_loss.LithiumLoss,
    spread.Spread,
    regulator.Regulator,
    converter.Converter,
    meter.Meter,
    self_discharge.SelfDischarge,
    temperature.Temperature,
    charge.Charge,
    overpotential.Overpotential,
    ageing.Ageing,
]
