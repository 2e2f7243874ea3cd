"""What a site says about its cohort before training."""

import numpy as np

from fedeeg_client.learning.ward import Ward
from fedeeg_common.arrays import Floats
from fedeeg_common.messages.replies import Description, Moments


def describe(ward: Ward) -> Description:
    """Exact patient counts and electrode coverage."""
    coverage = ward.has_electrode.sum(0).astype(float)
    return Description(
        counts=np.bincount(ward.labels, minlength=2).astype(float),
        class_names=(ward.cohort.class_names[0][:200], ward.cohort.class_names[1][:200]),
        features=ward.cohort.features,
        electrodes=(2 * coverage >= max(len(ward.people), 1)).astype(float),
        coverage=coverage,
    )


def patient_means(ward: Ward, outer: int | None, power: int = 1) -> Floats:
    """Each training patient's mean of each table feature, raised to `power` first."""
    members = ward.members(outer)
    means = np.zeros((len(members), len(ward.cohort.features)))
    for row, member in zip(means, members, strict=True):
        samples = ward.people[member]
        row[:] = (samples.take(np.arange(len(samples)))[0].astype(float) ** power).mean(0)
    return means


def summarise(ward: Ward, outer: int | None) -> Moments:
    """Exact sums, in which every patient weighs the same."""
    means = patient_means(ward, outer)
    squares = patient_means(ward, outer, 2).sum(0)
    return Moments(total=means.sum(0), count=np.array([len(means)], float), squares=squares)
