import numpy as np
import pytest

from cpd_core import ClassModel


@pytest.fixture
def random_model(rng):
    """Classes with arbitrary covariances. A small `apart` makes them hard to tell apart."""

    def covariance(size):
        root = rng.normal(size=(size, size + 2))
        return root @ root.T / (size + 2)

    def make(n_classes, n_bands, n_dates, apart=500.0):
        means = 2000 + apart * rng.normal(size=(n_classes, n_bands, n_dates))
        shared = covariance(n_dates)
        temporal = [1e5 * shared + apart**2 * covariance(n_dates) for _ in range(n_classes)]
        names = [f"class {g}" for g in range(n_classes)]
        return ClassModel(names, means, covariance(n_bands), np.array(temporal))

    return make
