"""Notices a constraint that dual steps are not meeting, from figures that are read every few steps."""

import math
from dataclasses import dataclass, field

from sisqo_torch.constraints.structure import label
from sisqo_torch.state import Part

_PROGRESS = 0.7  # of the least violation so far
_PATIENCE = {"ill-conditioned": 20, "unmet": 30, "not finite": 3}  # looks
ENDING = 0.01  # of the peak learning rate, at which no time is left for patience
_MESSAGES = {
    "ill-conditioned": "{} is not being met, and the normal steps gain little on it: its rows are too ill-conditioned "
    "for Constrained, as those of a PDE are, or they contradict each other. Use SISQOAdam.",
    "unmet": "{} stays beyond its limits. They may be out of the model's reach, the run too short, or the learning "
    "rate too high. Check also that the values have a gradient that moves them.",
    "not finite": "{} keeps being NaN or infinite, and is not enforced there.",
}


@dataclass
class Watch(Part):
    least: dict[str, float] = field(default_factory=dict)
    looks: dict[str, int] = field(default_factory=dict)  # at which it was amiss, less twice those at which it was not
    given: list[str] = field(default_factory=list)

    def look(self, kind: str, name: str, violation: float, decay: float, worst: str = "") -> str | None:
        """`violation` is 0 if all is well. Return a warning, if one is due that has not been given."""
        key = f"{kind}/{name}"
        looks = max(self.looks.get(key, 0) + (1 if violation else -2), 0)
        if not looks or (kind == "unmet" and 0 < violation < _PROGRESS * self.least.get(key, math.inf)):
            self.least, looks = self.least | {key: violation or math.inf}, 0
        self.looks = self.looks | {key: looks}
        patience = _PATIENCE[kind] if decay > ENDING else 2
        if self.looks[key] < patience or key in self.given:
            return None
        self.given = [*self.given, key]
        return _MESSAGES[kind].format(label(worst or name))
