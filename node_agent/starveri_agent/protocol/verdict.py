"""Why a packet is rejected."""

from enum import StrEnum


class Reason(StrEnum):
    MALFORMED = "malformed"
    NO_OPTION = "no-option"
    UNKNOWN_PLAN = "unknown-plan"
    WRONG_PATH = "wrong-path"
    WRONG_LINK = "wrong-link"
    RELAY_SKIPPED = "relay-skipped"
    BAD_SOURCE_MAC = "bad-source-mac"
    BAD_RELAY_MAC = "bad-relay-mac"
    DETOUR = "detour"
    EXPIRED = "expired"
    REPLAY = "replay"
    BAD_PROBE = "bad-probe"


class RejectedError(Exception):
    """Raised by a failed check, so that no caller can forward a packet by overlooking it."""

    def __init__(self, reason: Reason, leg: int | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.leg = leg  # where the fault lies, if the check can tell
