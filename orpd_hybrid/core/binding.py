"""A limit that is active at an optimum, and what easing that limit would save."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class BindingLimit:
    """A limit that binds at an optimum.

    `saving` is a slope: the objective's fall for a very small easing of the limit, scaled up to an easing of `per`.
    With several states, it is the fall of the weighted objective when the limit is eased in `state` alone.
    """

    kind: str
    """The kind of limit, such as "load_voltage" or "control_range"."""
    element: str
    """The bus, branch or control that has the limit."""
    side: str
    """Which end of the allowed range binds: "lower" or "upper"."""
    limit: float
    """The limit's value."""
    unit: str
    """The unit of `limit` and `per`."""
    per: float
    """The easing that `saving` is scaled to, such as 0.01 p.u."""
    saving: float
    """How much the objective falls, in its own unit, if the limit is eased by `per`."""
    shared: bool
    """Whether other limits restrict the same quantity, so that easing this one alone may save nothing."""
    position: int = field(default=-1, repr=False)  # the index of the limit's node, branch or control
    state: str | None = None
    """The state's name. It is None if the study has no states or outages, or if the limit spans all the states."""
    outage: str | None = None
    """The outage after which the limit binds, or None if it binds without an outage."""

    @property
    def place(self) -> str:
        """The state and the outage in words, as in "peak without 4". It is empty if the limit has neither."""
        return " without ".join(filter(None, [self.state, self.outage]))

    def to_dict(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "position" and value is not None}
