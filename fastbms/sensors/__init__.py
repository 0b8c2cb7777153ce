"""From the true pack to its readings. The parts act in this order, after the plant has moved."""

from fastbms.parts import Part
from fastbms.sensors import ammeter, current_bias, faults, rounding, thermometer, voltage_error, voltmeter

SENSORS: list[type[Part]] = [
    voltmeter.Voltmeter,
    thermometer.Thermometer,
    voltage_error.VoltageError,
    current_bias.CurrentBias,
    ammeter.CurrentGain,
    ammeter.CurrentNoise,
    ammeter.CurrentRounding,
    rounding.VoltageRounding,
    faults.Faults,
]
