"""What a pooled method is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fedeeg_client.cohort import Patient
from fedeeg_client.learning.testing import Predictions
from fedeeg_client.learning.ward import Ward
from fedeeg_common.plan import Mixture
from fedeeg_server.outcome import Fit


@dataclass(frozen=True)
class Lesson:
    """Patients to learn from in one place, and the wards to score afterwards."""

    mixture: Mixture
    """Where the patients are from. Given an outer fold, only that fold of each ward is scored."""
    patients: Sequence[Patient]
    tests: Sequence[Ward]


class Learnt(NamedTuple):
    """What was decided, and each test ward's predictions: zero for patients not scored."""

    fit: Fit
    predictions: list[Predictions]
