from typing import NamedTuple


class GentleStart(NamedTuple):
    active: bool = False
    peak_lr: float = 0.0
