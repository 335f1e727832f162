"""Limits on time and on work, which a long computation checks between its steps."""

import math
import time
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Deadline:
    at: float = math.inf  # on the clock of time.monotonic

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        return cls(math.inf if seconds is None else time.monotonic() + seconds)

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.at - time.monotonic())

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self.at

    def as_time_limit(self) -> float | None:
        """The seconds left, always positive, as a `time_limit` argument; None if there is no limit."""
        return None if math.isinf(self.at) else max(self.seconds_left, 1e-9)

    def earlier_by(self, seconds: float) -> "Deadline":
        return Deadline(self.at - seconds)

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline that allows only this fraction of the remaining time."""
        return Deadline.after(fraction * self.seconds_left)


NEVER = Deadline()


@dataclass
class Meter:
    """Counts work, in about seconds. It stands in for the clock wherever a seed has to give one result."""

    work: float = 0.0

    def allowing(self, work: float, deadline: Deadline) -> "Allowance":
        return Allowance(deadline.at, self, self.work + work)


@dataclass(frozen=True)
class Allowance(Deadline):
    """A deadline that has also passed once the meter reads `until`."""

    meter: Meter = field(default_factory=Meter)
    until: float = math.inf

    @property
    def passed(self) -> bool:
        return self.meter.work >= self.until or super().passed

    @property
    def work_left(self) -> float:
        return self.until - self.meter.work

    def share(self, fraction: float) -> "Allowance":
        return self.meter.allowing(fraction * self.work_left, super().share(fraction))
