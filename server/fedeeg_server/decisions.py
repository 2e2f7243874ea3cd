"""What the coordinator decides, from inner-fold evidence alone."""

import numpy as np

from fedeeg_common.arrays import Floats, Ints
from fedeeg_common.pooling import RULES
from fedeeg_common.seeds import generator
from fedeeg_common.study import Study
from fedeeg_server.aggregation import Sums


def _share(part: Floats | None, whole: Floats | None, size: int) -> Floats:
    """A ratio, which is lowest where there was no evidence."""
    shares = np.full(size, -np.inf)
    if part is None or whole is None:
        return shares
    np.divide(part, whole, out=shares, where=whole > 0)
    return shares.round(9)


def rank_electrodes(study: Study, ballot: Sums) -> Ints:
    """Montage indices, best first.

    The rule is votes as a share of the ballots that an electrode stood in, or pooled accuracy. The
    other rule breaks ties, and then a seeded lot does: never the montage's order.
    """
    size = len(study.montage)
    votes = _share(ballot["votes"], ballot["ballots"], size)
    accuracy = _share(ballot.get("correct"), ballot.get("total"), size)
    first, second = (votes, accuracy) if study.recipe.ranking == "votes" else (accuracy, votes)
    lots = generator(study.seed, "ranking").random(size)
    return np.lexsort((lots, -second, -first)).astype(np.int64)


def choose_thresholds(study: Study, ballot: Sums) -> Floats:
    """For each pooling rule, the point between the classes' mean scores within training sites."""
    if study.recipe.threshold == "half" or ballot["midpoint_share"][0] <= 0:
        return np.full(len(RULES), 0.5)
    return np.clip(ballot["midpoint"] / float(ballot["midpoint_share"][0]), 0, 1)


def round_merit(study: Study, *, loss: float, accuracy: float) -> tuple[float, float]:
    """How good a round is by its inner models. The greatest is kept; the later on a tie."""
    rule = study.recipe.training.checkpoint
    return (round(accuracy, 9) if rule == "top4" else 0.0, 0.0 if rule == "last" else -loss)
