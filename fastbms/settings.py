"""Every scenario key, with its type, range and default. docs/scenarios.md explains them."""

import json
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Discriminator, Field, Tag, field_validator, model_validator

MAX_TRIALS = 100_000_000
MAX_CELLS = 10_000
MAX_HORIZON = 200
MAX_FAULTS = 12  # each has a stream of the noise
MAX_STEPS = 40_000_000
MAX_TRACES = 100_000
MAX_POLYNOMIAL_DEGREE = 19
ROOM_C, COLDEST_C, HOTTEST_C, ZERO_C_IN_K = 25.0, -60.0, 150.0, 273.15
TRADE_HOURS = 0.25  # the shortest that markets offer
TRADE_MARGIN_HOURS = 0.125  # of a frequency reserve, by which trades start inside its band

Fraction = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Bounded = Annotated[float, Field(ge=-1e12, le=1e12)]
VoltageVariance = Annotated[float, Field(ge=1e-16, le=1e12)]


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable() or len(name) > 100:
        raise ValueError("a name needs 1 to 100 printable characters")
    return name


def in_celsius(value: float) -> float:
    if COLDEST_C <= value - ZERO_C_IN_K <= HOTTEST_C:
        raise ValueError(f"{value:g} looks like kelvin; give it in Celsius, as {value - ZERO_C_IN_K:.5g}")
    if not COLDEST_C <= value <= HOTTEST_C:
        raise ValueError(f"a temperature must be from {COLDEST_C:g} to {HOTTEST_C:g} C")
    return value


Name = Annotated[str, AfterValidator(_printable)]
Celsius = Annotated[float, AfterValidator(in_celsius)]
TemperatureUnit = Literal["C", "K", "F"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)


class GroupInitial(Table):
    soc: Fraction | None = None
    variance: Fraction | None = None


class GroupNoise(Table):
    process_variance: Fraction | None = None
    voltage_variance: VoltageVariance | None = None


class OcvOptions(Table):
    """How to read an OCV table that leaves something open."""

    soc_column: Any = None
    voltage_column: Any = None
    soc_unit: Literal["fraction", "percent", "ah-charged", "ah-discharged", "dod-fraction", "dod-percent"] | None = None
    voltage_unit: Literal["V", "mV"] | None = None
    branch: Literal["charge", "discharge", "mean"] | None = None
    where: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None

    @field_validator("soc_column", "voltage_column")
    @classmethod
    def _check_column(cls, value: Any) -> Any:
        return _column(value)


class LogOptions(Table):
    """How to read a cycler log that leaves something open."""

    time_column: Any = None
    current_column: Any = None
    voltage_column: Any = None
    time_unit: Literal["ms", "s", "min", "h"] | None = None
    current_unit: Literal["mA", "A"] | None = None
    voltage_unit: Literal["mV", "V"] | None = None
    positive: Literal["charge", "discharge"] | None = None
    temperature_column: Any = None
    temperature_unit: TemperatureUnit | None = None
    temperature_c: Celsius | None = Field(default=None, strict=False)  # `--for` gives it as text
    where: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    timezone: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None


def _column(value: Any) -> Any:
    if isinstance(value, float):  # a part of a header, such as a temperature
        return str(value)
    if value is None or isinstance(value, str) or (type(value) is int and value >= 1):
        return value
    raise ValueError("give the column's header as text, or its number counted from 1")


class CellGroup(Table):
    """One [[cells]] table."""

    count: int = Field(default=1, ge=1, le=MAX_CELLS)
    series: int = Field(default=1, ge=1, le=MAX_CELLS)
    cell: str | None = None  # loading replaces it by the keys in that file
    ocv: Any
    ocv_table: OcvOptions = OcvOptions()
    capacity_ah: Positive = 2.2
    efficiency: float = Field(default=1.0, ge=1e-6, le=1)
    energy: Positive = 1.0
    current_min_a: float = Field(default=-0.5, ge=-1e9, le=0)
    current_max_a: float = Field(default=0.5, ge=0, le=1e9)
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    voltage_min_v: NonNegative | None = None
    voltage_max_v: Positive | None = None
    bleed_a: NonNegative = 0.0
    converter_efficiency: float = Field(default=1.0, ge=0.1, le=1)
    resistance_ohm: NonNegative = 0.0
    rc_resistance_ohm: NonNegative = 0.0
    rc_time_constant_s: Positive = 60.0
    hysteresis_v: NonNegative = 0.0
    hysteresis_rate: Positive = 50.0
    hysteresis_span: float | None = Field(default=None, ge=1e-6, le=1)
    capacity_spread: float = Field(default=0.0, ge=0, le=0.5)
    resistance_spread: Fraction = 0.0
    current_bias_a: Bounded = 0.0
    current_bias_spread_a: NonNegative = 0.0
    current_bias_hours: Positive | None = None
    voltage_error_v: NonNegative = 0.0
    voltage_error_hours: Positive = 1.0
    voltage_offset_spread_v: NonNegative = 0.0
    current_gain_spread: float = Field(default=0.0, ge=0, le=0.2)
    current_noise_a: NonNegative = 0.0
    current_step_a: NonNegative = 0.0
    current_deadband_a: NonNegative = 0.0
    voltage_step_v: float = Field(default=0.0, ge=0, le=0.5)
    self_discharge_per_month: Fraction = 0.0
    activation_energy_kj_mol: float = Field(default=0.0, ge=0, le=150)
    reference_c: Celsius = ROOM_C
    cold_capacity: Fraction = 0.0
    fitted_range_c: list[Celsius] | None = Field(default=None, min_length=2, max_length=2)
    thermal_resistance_k_w: Positive | None = None
    thermal_time_constant_s: Positive | None = None
    temperature_min_c: Celsius | None = None
    temperature_max_c: Celsius | None = None
    charge_min_c: Celsius | None = None
    temperature_offset_spread_k: float = Field(default=0.5, ge=0, le=20)
    initial: GroupInitial = GroupInitial()
    noise: GroupNoise = GroupNoise()

    @property
    def size(self) -> int:
        """Its cells."""
        return self.count * self.series

    @property
    def has_voltage_limits(self) -> bool:
        return self.voltage_min_v is not None or self.voltage_max_v is not None

    @property
    def has_temperature_limits(self) -> bool:
        return (self.temperature_min_c, self.temperature_max_c, self.charge_min_c) != (None, None, None)

    @property
    def needs_temperature(self) -> bool:
        """Whether its policy has any use for a reading."""
        return self.activation_energy_kj_mol > 0 or self.has_temperature_limits

    @property
    def resting_voltage_limits(self) -> tuple[float, float]:
        """With room for the hysteresis. A missing one is far away."""
        low = -1e6 if self.voltage_min_v is None else self.voltage_min_v
        return low + self.hysteresis_v, (self.voltage_max_v or 1e6) - self.hysteresis_v

    @field_validator("ocv")
    @classmethod
    def _check_ocv(cls, value: Any) -> Any:
        if isinstance(value, str) and value.strip():
            return value
        if isinstance(value, list) and 1 <= len(value) <= MAX_POLYNOMIAL_DEGREE:
            if all(isinstance(term, int | float) and not isinstance(term, bool) and abs(term) < 1e12 for term in value):
                return [float(term) for term in value]
        if isinstance(value, dict) and set(value) == {"voltage"} and isinstance(points := value["voltage"], list):
            if 2 <= len(points) <= 4097 and all(type(each) in (int, float) and abs(each) < 1e6 for each in points):
                if points == sorted(points) and points[0] < points[-1]:
                    return {"voltage": [float(each) for each in points]}
            raise ValueError("voltage must hold 2 to 4,097 rising values, at evenly spaced SOC from 0 to 1")
        raise ValueError(
            f"give a built-in name, a table file, or 1 to {MAX_POLYNOMIAL_DEGREE} finite coefficients from x^1 up"
        )

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError(f"soc_min ({self.soc_min}) must be below soc_max ({self.soc_max})")
        if self.resting_voltage_limits[0] >= self.resting_voltage_limits[1]:
            raise ValueError("voltage_min_v must be below voltage_max_v, by more than twice hysteresis_v")
        return self

    @model_validator(mode="after")
    def _check_temperatures(self) -> Self:
        if (self.thermal_resistance_k_w is None) != (self.thermal_time_constant_s is None):
            raise ValueError("a thermal model needs both thermal_resistance_k_w and thermal_time_constant_s")
        for key in ("temperature_min_c", "charge_min_c"):
            if (
                None not in (getattr(self, key), self.temperature_max_c)
                and getattr(self, key) >= self.temperature_max_c
            ):
                raise ValueError(f"{key} must be below temperature_max_c")
        if self.fitted_range_c and self.fitted_range_c[0] > self.fitted_range_c[1]:
            raise ValueError("write fitted_range_c as [coldest, warmest]")
        return self


class Initial(Table):
    soc: Fraction = 0.1
    variance: Fraction = 0.1
    correlation: Fraction = 0.0


class Noise(Table):
    process_variance: Fraction = 0.02
    voltage_variance: VoltageVariance = 0.02
    lasting_error_as_noise: bool | None = None


class Cost(Table):
    tracking: NonNegative = 1.0
    current: Positive = 0.1
    balance: NonNegative = 0.1


class Fault(Table):
    """One [[faults]] table."""

    sensor: Literal["voltage", "current", "temperature"]
    kind: Literal["dropout", "stuck", "spike"]
    per_day: NonNegative
    hours: NonNegative = 0.0  # at least one step
    size: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.kind == "spike" and "size" not in self.model_fields_set:
            raise ValueError("a spike needs a size, in V, A or K")
        return self


class Ukf(Table):
    form: Literal["per-cell", "joint"] = "per-cell"
    alpha: float | None = Field(default=None, ge=1e-4, le=10)
    beta: float | None = Field(default=None, ge=-100, le=100)
    kappa: Bounded | None = None


class Mhe(Table):
    window: int = Field(default=8, ge=1, le=200)


def _storable(value: Any) -> Any:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise ValueError("give a finite number, text, true or false, or a list or a table of those") from None
    return value


def _forecast(value: Any) -> Any:
    """A table's other keys are checked when its file is read, as those of the reference's own kind."""
    if value in ("perfect", "yesterday", "last-week") or (isinstance(value, dict) and "file" in value):
        return value
    raise ValueError('give "perfect", "yesterday", "last-week", or a table such as { file = "forecast.csv" }')


class Arm(Table):
    controller: Name = "linear"
    feedback: Name = "ekf"
    covariance_constraint: bool = False
    probing: float = Field(default=1.0, ge=0, le=1e6)
    period_hours: Positive | None = None
    forecast: Annotated[Any, AfterValidator(_forecast)] = "perfect"
    assumes: dict[str, Any] = {}
    options: dict[Name, Annotated[Any, AfterValidator(_storable)]] = {}

    @property
    def period(self) -> float:
        """Of `rota`, in hours: a week unless given."""
        return self.period_hours or 168.0


class Sine(Table):
    kind: Literal["sine"] = "sine"
    mean: Bounded = 5.0
    amplitude: Bounded = 1.0
    period: Positive = 50.0


class Constant(Table):
    kind: Literal["constant"]
    value: Bounded


class FileReference(Table):
    file: str
    column: Any = None
    time_column: Any = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    timezone: str | None = None

    @field_validator("time_column")
    @classmethod
    def _check_time_column(cls, value: Any) -> Any:
        return _column(value)


class Drawn(Table):
    draw_hours: Positive | None = None


class Targets(Drawn, FileReference):
    kind: Literal["table"]

    @field_validator("column")
    @classmethod
    def _check_column(cls, value: Any) -> Any:
        return _column(value)


class Banded(Table):
    soc_band: list[Fraction] = Field(default=[0.2, 0.8], min_length=2, max_length=2)

    @field_validator("soc_band")
    @classmethod
    def _check_band(cls, band: list[float]) -> list[float]:
        if band[0] >= band[1]:
            raise ValueError("write it as [low, high], with low below high")
        return band


class Shaving(Banded):
    smoothing_hours: Positive = 24.0


def interval_seconds(text: str) -> float:
    found = re.fullmatch(r"(\d*\.?\d+) ?(s|sec|second|m|min|minute|h|hr|hour|d|day)s?", text.strip().lower())
    if not found or not 0 < float(found[1]) < 1e6:
        raise ValueError('give a length of time with its unit, such as "15 min", "1 h" or "10 s"')
    return float(found[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400}[found[2][0]]


class Series(FileReference):
    """A file of readings over time."""

    stamps: Literal["start", "end"] | None = None
    start: str | None = None
    max_gap_hours: NonNegative = 2.0
    where: str | list[str] | None = None
    subtract: Any = None
    interval: Any = None
    readings: Literal["intervals", "register", "changes"] | None = None

    @field_validator("column", "subtract")
    @classmethod
    def _check_columns(cls, value: Any) -> Any:
        if isinstance(value, list) and value and None not in value:
            return [_column(each) for each in value]
        return _column(value)

    @field_validator("interval")
    @classmethod
    def _check_interval(cls, value: Any) -> Any:
        if value is not None:
            interval_seconds(str(value))
        return value

    @field_validator("start", mode="before")
    @classmethod
    def _accept_toml_date(cls, value: Any) -> Any:
        return value.isoformat() if hasattr(value, "isoformat") else value


class AmbientFile(Series):
    unit: TemperatureUnit | None = None
    max_gap_hours: NonNegative = 6.0

    @model_validator(mode="after")
    def _check_one_series(self) -> Self:
        if self.subtract is not None or self.readings == "register" or isinstance(self.column, list):
            raise ValueError("temperatures do not add up; give one column, with no subtract and no register")
        return self


Ambient = Annotated[
    Annotated[Celsius, Tag("number")] | Annotated[AmbientFile, Tag("file")],
    Discriminator(lambda value: "file" if isinstance(value, dict | AmbientFile) else "number"),
]
PowerUnit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]


class Profile(Drawn, Series, Shaving):
    kind: Literal["profile"]
    unit: PowerUnit | None = None


class SyntheticProfile(Drawn, Shaving):
    kind: Literal["synthetic-profile"]
    peak_kw: Positive = 100.0


class PeakShaving(Drawn, Series, Banded):
    kind: Literal["peak-shaving"]
    unit: PowerUnit | None = None
    scale: Positive = 1.0
    billing_hours: Positive | None = None


class PowerCommand(Drawn, Series):
    kind: Literal["power"]
    unit: PowerUnit | None = None
    scale: Positive = 1.0
    positive: Literal["charge", "discharge"] = "charge"


class CurrentCommand(Drawn, Series):
    kind: Literal["current"]
    unit: Literal["mA", "A", "kA"] | None = None
    scale: Positive = 1.0
    positive: Literal["charge", "discharge"] = "charge"


class Frequency(Drawn, Series):
    kind: Literal["frequency"]
    unit: Literal["Hz", "mHz", "signal"] | None = None
    positive: Literal["charge", "discharge"] | None = None
    max_gap_hours: NonNegative = 0.1
    reserve_kw: Positive
    recharge_kw: NonNegative | None = None
    reserve_minutes: NonNegative = 15.0
    deadband_hz: float = Field(default=0.01, ge=0, le=1)
    full_hz: float = Field(default=0.2, ge=1e-3, le=5)

    @property
    def trade_kw(self) -> float:
        return 0.25 * self.reserve_kw if self.recharge_kw is None else self.recharge_kw

    @property
    def reserve_kwh(self) -> float:
        """What the pack must be able to give, and to take."""
        return self.reserve_kw * self.reserve_minutes / 60


class Arbitrage(Drawn, Series, Banded):
    kind: Literal["arbitrage"]
    unit: Literal["MWh", "kWh", "ct/kWh"] | None = None
    max_gap_hours: NonNegative = 0.0
    power_kw: Positive | None = None


class Prices(Table):
    reserve_per_kw_year: NonNegative | None = None
    peak_per_kw: NonNegative | None = None
    energy_per_kwh: NonNegative | None = None
    unserved_per_kwh: NonNegative | None = None
    capacity_per_kwh: NonNegative | None = None


COMMANDED_KINDS = ("current", "power", "peak-shaving", "frequency", "arbitrage")
Reference = Annotated[
    Sine
    | Constant
    | Targets
    | Profile
    | SyntheticProfile
    | PeakShaving
    | PowerCommand
    | CurrentCommand
    | Frequency
    | Arbitrage,
    Field(discriminator="kind"),
]


class Settings(Table):
    """A whole scenario, without its [sweep] table and with its files unread."""

    trials: int = Field(default=2000, ge=1, le=MAX_TRIALS)
    seed: int = Field(default=0, ge=0, le=2**63 - 1)
    steps: int = Field(default=50, ge=1, le=MAX_STEPS)
    step_hours: float = Field(default=1.0, ge=1e-6, le=1e4)
    step_s: float | None = Field(default=None, ge=0.0036, le=3.6e7)  # validation turns it into step_hours
    defaults: Literal["paper", "physical"] = "paper"
    warm_up_steps: int = Field(default=0, ge=0, le=MAX_STEPS)
    traces: int = Field(default=20, ge=0, le=MAX_TRACES)
    keep: list[Name] | None = None
    estimators: list[Name] = ["ekf"]
    solver: Name = "auto"
    horizon: int = Field(default=7, ge=1, le=MAX_HORIZON)
    cells: list[CellGroup] = Field(min_length=1, max_length=MAX_CELLS)
    initial: Initial = Initial()
    noise: Noise = Noise()
    cost: Cost = Cost()
    reference: Reference = Sine()
    faults: list[Fault] = Field(default=[], max_length=MAX_FAULTS)
    ambient_c: Ambient | None = None
    prices: Prices | None = None
    ukf: Ukf = Ukf()
    mhe: Mhe = Mhe()
    arms: dict[Name, Arm] = Field(
        default={"linear": Arm(), "dual": Arm(controller="dual")}, min_length=1, max_length=100
    )

    @field_validator("reference", mode="before")
    @classmethod
    def _default_kind(cls, value: Any) -> Any:
        return {"kind": "sine"} | value if isinstance(value, dict) and "file" not in value else value

    @property
    def cell_count(self) -> int:
        return sum(group.size for group in self.cells)

    @property
    def string_count(self) -> int:
        return sum(group.count for group in self.cells)

    @property
    def commanded(self) -> bool:
        """Whether the pack must carry a given current or power, and not track a stored energy."""
        return self.reference.kind in COMMANDED_KINDS

    @property
    def draw_hours(self) -> float | None:
        return self.reference.draw_hours if isinstance(self.reference, Drawn) else None

    @property
    def has_reference(self) -> bool:
        """Whether one course of the stored energy holds for all trials that start at the same place."""
        alike = self.reference.kind not in ("frequency", "arbitrage") and not (self.commanded and self.draw_hours)
        return alike and not (isinstance(self.reference, PeakShaving) and self.reference.billing_hours)

    @property
    def shares_reference(self) -> bool:
        """Whether that course is the same in every trial."""
        return self.has_reference and not self.draw_hours

    @property
    def billing_steps(self) -> int:
        """Of a billing period. By default that is all the scored steps."""
        hours = getattr(self.reference, "billing_hours", None)
        return max(round(hours / self.step_hours), 1) if hours else self.steps - self.warm_up_steps

    @property
    def has_prices(self) -> bool:
        return self.prices is not None or self.reference.kind == "arbitrage"

    @property
    def has_choice(self) -> bool:
        """One string under a command leaves a controller nothing to decide."""
        return not self.commanded or self.string_count > 1

    @property
    def supervised(self) -> bool:
        """Whether the pack has derating and protection. The paper's has neither."""
        return self.commanded or any(
            group.series > 1 or group.has_voltage_limits or group.has_temperature_limits for group in self.cells
        )

    @property
    def has_temperature(self) -> bool:
        return self.ambient_c is not None or any(
            group.needs_temperature or group.thermal_resistance_k_w for group in self.cells
        )

    @property
    def initial_energy(self) -> float:
        socs = [self.initial.soc if group.initial.soc is None else group.initial.soc for group in self.cells]
        return sum(group.size * group.energy * soc for group, soc in zip(self.cells, socs, strict=True))

    @property
    def hours(self) -> float:
        return self.steps * self.step_hours

    @property
    def full_energy(self) -> float:
        return sum(group.size * group.energy for group in self.cells)

    def has_faults(self, sensor: str) -> bool:
        return any(fault.sensor == sensor for fault in self.faults)

    def estimators_of(self, arm: Arm) -> list[str]:
        """The estimators that run in an arm, its feedback first."""
        return list(dict.fromkeys([arm.feedback, *self.estimators]))

    def traced_values(self, arm: Arm) -> int:
        """In one step of one of an arm's traces."""
        return self.cell_count * (3 + self.has_temperature + 2 * len(self.estimators_of(arm)))
