"""The states that a rig goes through, and how a run ends."""

from dataclasses import dataclass
from enum import StrEnum


class Mode(StrEnum):
    """starting -> [securing] -> restoring -> running <-> (pausing -> paused -> restoring)

    From any of those: stopping -> [watching] -> ended.
    """

    STARTING = "starting"
    SECURING = "securing"  # outputs were found on, and go safe first
    RESTORING = "restoring"
    RUNNING = "running"
    PAUSING = "pausing"
    PAUSED = "paused"
    STOPPING = "stopping"
    WATCHING = "watching"  # safe after a trip, and still recording
    ENDED = "ended"


GOING_SAFE = (Mode.SECURING, Mode.PAUSING, Mode.STOPPING)
OVER = (Mode.STOPPING, Mode.WATCHING, Mode.ENDED)


@dataclass(frozen=True)
class Outcome:
    status: str  # completed, failed, stopped or unsafe
    reason: str = ""

    def unsafe(self, unconfirmed: list[str], left_on: list[str]) -> "Outcome":
        doubtful = [name for name in unconfirmed if name not in left_on]
        text = f"SAFE STATE NOT CONFIRMED for {', '.join(doubtful or unconfirmed)}"
        text += f"; left on for cooling: {', '.join(left_on)}" if left_on else ""
        return Outcome("unsafe", f"{self.reason}; then {text}" if self.reason else text)
