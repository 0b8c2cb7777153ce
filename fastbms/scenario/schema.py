"""The keys of `fastbms.settings`, with those that the parts of the loop declare."""

from typing import Any

from pydantic import Field, create_model

from fastbms import settings
from fastbms.duty import DUTY
from fastbms.metrics import METRICS
from fastbms.plant import PLANT
from fastbms.sensors import SENSORS

PART_KEYS: dict[str, Any] = {
    key: (field.annotation, field)
    for part in (*DUTY, *PLANT, *SENSORS, *METRICS)
    for key, field in part.Keys.model_fields.items()
}

CellGroup = create_model("CellGroup", __base__=settings.CellGroup, __module__=__name__, **PART_KEYS)


class Settings(settings.Settings):
    cells: list[CellGroup] = Field(min_length=1, max_length=settings.MAX_CELLS)  # type: ignore[valid-type]
