"""The limits and timings of the hospitals' port, on which both sides rely."""

from typing import Literal

from fedeeg_common.messages.wire import MAX_MESSAGE_BYTES

MAX_BODY_BYTES = MAX_MESSAGE_BYTES + 2**20
"""The largest message, with room for its framing."""
MAX_OBJECTS = 3
"""Flower sends a fedeeg message as three objects: its header, its records and the one record."""
HOLD_SECONDS = 15
"""How long the coordinator holds a site's poll while it has nothing to ask."""
HEARTBEAT_SECONDS = 3
LOST_SECONDS = 20
"""A site that has been silent for this long is lost."""

DENIAL_HEADER = "fedeeg-denial"
Denial = Literal["key", "clock"]
"""Why the port gave the status 401."""
