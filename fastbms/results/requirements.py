"""A requirement on each trial's metrics, such as feedback_max_error<5%."""

import math
import operator
import re
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from fastbms.arrays import Flags, Floats
from fastbms.errors import InputError
from fastbms.metrics import score_of
from fastbms.scenario.validation import suggestion

_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_NORM_UNIT = score_of("feedback_error").unit
_WRITTEN = re.compile(r"\s*([\w-]+)\s*(<=?|>=?)\s*(\S.*?)\s*")


def require_metric(metric: str, known: Collection[str], whose: str) -> None:
    if metric not in known:
        raise InputError(f"{whose} has no metric {metric!r}; {suggestion(metric, known)}")


def level_of(metric: str, written: str | float) -> float:
    """In the unit of the files. A share that tables show in percent may be written with %."""
    text, is_share = str(written).strip().replace("\u2212", "-"), score_of(metric).scale == 100
    try:
        # Dividing would round twice, and put 95.4% just above a coverage of 477 in 500.
        level = float(Decimal(text[:-1]).scaleb(-2) if text.endswith("%") else text)
    except (ValueError, ArithmeticError):
        level = math.nan
    if not math.isfinite(level):
        raise InputError(f"the level of {metric} must be a number with a decimal point and no unit (got {text!r})")
    if text.endswith("%") and not is_share:
        raise InputError(f"{metric} is no share, so its level takes no %")
    if is_share and level > 1:
        raise InputError(f"{metric} is a fraction, so it never reaches {text}; write {level / 100:g} or {level:g}%")
    return level


def share_of(written: str | float) -> float:
    text = str(written).strip()
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 < share < 1:
        raise InputError(
            f"--share must lie between 0 and 1, such as 0.999 or 99.9%; no number of trials can show all (got {text})"
        )
    return round(share, 15)


class Condition(NamedTuple):
    metric: str
    relation: str
    level: float

    def __str__(self) -> str:
        return f"{self.metric}{self.relation}{self.level:.12g}"


class Requirement(NamedTuple):
    """A trial meets it if it meets every condition. A failed trial has NaN, and so meets none."""

    conditions: tuple[Condition, ...]

    @classmethod
    def parse(cls, written: str | Sequence[str]) -> "Requirement":
        conditions = []
        for text in [written] if isinstance(written, str) else written or [""]:
            if not (parts := _WRITTEN.fullmatch(text.replace("\u2264", "<=").replace("\u2265", ">="))):
                raise InputError(
                    f"--require {text!r}: write a metric, then < or >, then a level, and put it in quotes, as in "
                    '"feedback_max_error<5%". Repeat --require for more'
                )
            conditions.append(Condition(parts[1], parts[2], level_of(parts[1], parts[3])))
        return cls(tuple(conditions))

    def __str__(self) -> str:
        return " and ".join(map(str, self.conditions))

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(each.metric for each in self.conditions))

    def met_by(self, values: Callable[[str], Floats]) -> Flags:
        return np.all([_TESTS[each.relation](values(each.metric), each.level) for each in self.conditions], axis=0)

    def doubts(self) -> list[str]:
        """Conditions that are probably not what was meant."""
        found = []
        for each in self.conditions:
            score = score_of(each.metric)
            if score.scale == 100 and each.level == 1 and each.relation.startswith("<"):
                found.append(f"{each} means 100%; for one percent write {each.metric}{each.relation}1%")
            elif score.unit == _NORM_UNIT and each.level >= 1:
                found.append(
                    f"{each} means {100 * each.level:g}% of SOC, as a norm over the cells; "
                    f"for {each.level:g}% write {each.level / 100:g}"
                )
            elif score.tails and score.better == ("higher" if each.relation.startswith("<") else "lower"):
                found.append(f"{each} asks for the bad side, since a {score.better} {each.metric} is better")
        return found
