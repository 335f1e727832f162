"""A limit that an optimum rests on, and what easing it would save."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class BindingLimit:
    """`saving` is a slope: the objective's fall for a very small easing, scaled up to an easing of `per`."""

    kind: str  # the same values as Violation.kind
    element: str
    side: str  # "lower" or "upper"
    limit: float
    unit: str  # of `limit` and `per`
    per: float
    saving: float  # in the objective's unit
    shared: bool  # other limits hold the same thing back, so easing this one alone may save nothing
    position: int = field(default=-1, repr=False)  # of its node, its branch or its control

    def to_dict(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "position"}
