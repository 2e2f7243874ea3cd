"""What a site says about its cohort before training."""

import numpy as np

from fedeeg_client.learning.ward import Ward
from fedeeg_common.arrays import Floats
from fedeeg_common.messages.replies import Description, Moments
from fedeeg_common.standardising import n_decorrelated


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


def _tables(ward: Ward, outer: int | None) -> list[Floats]:
    people = (ward.people[member] for member in ward.members(outer))
    return [samples.take(np.arange(len(samples)))[0].astype(float) for samples in people]


def patient_means(ward: Ward, outer: int | None) -> Floats:
    """Each training patient's mean of each table feature."""
    means = [rows.mean(0) for rows in _tables(ward, outer)]
    return np.reshape(means, (len(means), len(ward.cohort.features)))


def summarise(ward: Ward, outer: int | None) -> Moments:
    """Exact sums, in which every patient weighs the same."""
    n_features, tables = len(ward.cohort.features), _tables(ward, outer)
    n_paired = n_decorrelated(n_features)
    total, squares = np.zeros((2, n_features))
    products = np.zeros((n_paired, n_paired))
    for rows in tables:
        total += rows.mean(0)
        squares += np.square(rows).mean(0)
        products += rows[:, :n_paired].T @ rows[:, :n_paired] / len(rows)
    count = np.array([len(tables)], float)
    return Moments(total=total, count=count, squares=squares, products=products)
