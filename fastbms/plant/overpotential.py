"""What each cell's resistances and hysteresis add to its voltage."""

from fastbms.battery.circuit import CIRCUIT_KEYS
from fastbms.parts import Part


class Overpotential(Part):
    name = "plant"
    switched_on_by = CIRCUIT_KEYS

    def step(self, step: int) -> None:
        self.block.circuit.advance(self.block.flowing, self.block.overpotential)
