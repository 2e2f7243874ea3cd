"""Whether a patient's data is like that of the patients whom a model learnt from."""

from typing import NamedTuple

import numpy as np

from fedeeg_client.cohort import Patient
from fedeeg_client.profiling.sampling import traits
from fedeeg_common.model_folder import Card
from fedeeg_common.traits import trait_frequencies

LIMIT = 3.0
"""The score past which a patient gets a warning. A typical training patient scores about 1."""


class Drift(NamedTuple):
    """`score` is the root mean square of the z-scores of the patient's mean traits."""

    score: float
    warning: str | None


def drift(card: Card, patient: Patient, n_electrodes: int) -> Drift | None:
    """Measured against the nearest of the card's baselines, if it has any."""
    if not card.baselines:
        return None
    representation = card.recipe.representation
    means = traits(patient, representation, table=bool(card.features)).mean(0)
    z = min(
        ((means - baseline.centre) / baseline.spread(n_electrodes) for baseline in card.baselines),
        key=lambda scores: float(scores @ scores),
    )
    score, worst = float(np.sqrt(np.square(z).mean())), int(np.abs(z).argmax())
    if score <= LIMIT:
        return Drift(score, None)
    if card.features:
        trait, causes = card.features[worst], "the features' units and how they were computed"
    else:
        trait = f"relative power at {trait_frequencies(representation)[worst]:.0f} Hz"
        causes = "its filters, reference, sampling rate and artifacts"
    return Drift(
        score,
        f"drift: the data is unlike the training sites' (score {score:.3g}, limit {LIMIT:g}; "
        f"{trait} is {abs(z[worst]):.3g} SD too {'high' if z[worst] > 0 else 'low'}). "
        f"Do not rely on this probability; check {causes}.",
    )
