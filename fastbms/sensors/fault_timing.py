"""Says where whole steps cannot give a fault the length or the rate that was asked for."""

from collections.abc import Iterator

from fastbms.settings import Settings

_STRETCH = 1.5  # rounding to the nearest step does no worse, from two thirds of a step on


def timing_warnings(settings: Settings) -> Iterator[str]:
    step = settings.step_hours
    for at, fault in enumerate(settings.faults):
        if fault.per_day and 0 < _STRETCH * fault.hours < step:
            yield (
                f"faults.{at}.hours is {fault.hours:g}, but a fault lasts a whole step, which is "
                f"{step / fault.hours:.3g} times as long. Leave hours out and lower per_day to the readings that it "
                "hits, or shorten step_s"
            )
