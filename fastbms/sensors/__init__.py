"""From the true pack to its readings. The parts act in this order, after the plant has moved."""

from fastbms.parts import Part
from fastbms.sensors import current_bias, voltage_error, voltmeter

SENSORS: list[type[Part]] = [
    voltmeter.Voltmeter,
    voltage_error.VoltageError,
    current_bias.CurrentBias,
]
