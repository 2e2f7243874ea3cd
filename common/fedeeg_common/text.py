"""Text files as people save them."""

import tomllib
from pathlib import Path
from typing import Any

from fedeeg_common.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file."""
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Check its name and contents.") from None
