"""The rules by which a prune keeps versions."""

import math
from dataclasses import dataclass

from rlc_proto.errors import InvalidInput

_MOST = 2**32 - 1


@dataclass(frozen=True)
class Retention:
    """A version stays if any rule keeps it. One that is tagged or shared directly always stays."""

    versions: int = 10
    """How many of a bank's newest versions stay."""
    rollbacks: int = 3
    """Each tag can still be rolled back this many times."""
    days: float = 0.0
    """Versions that are younger than this stay."""

    def __post_init__(self) -> None:
        if not 1 <= self.versions <= _MOST:
            raise InvalidInput(f"a prune keeps from 1 to {_MOST} of the newest versions, not {self.versions}")
        if not 0 <= self.rollbacks <= _MOST:
            raise InvalidInput(f"a prune keeps from 0 to {_MOST} rollbacks, not {self.rollbacks}")
        if not 0 <= self.days < math.inf:
            raise InvalidInput(f"the days for which a prune keeps versions must be 0 or more, not {self.days}")
