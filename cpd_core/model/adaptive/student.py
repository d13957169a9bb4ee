"""Student-t densities from a Gaussian's sufficient statistics."""

import numpy as np
from scipy.special import gammaln


def log_student(quadratic: np.ndarray, log_det: np.ndarray, n: np.ndarray, nu: float) -> np.ndarray:
    """Log density (..., gaussian) in n (...,) dimensions, whose scale is the covariance."""
    sizes = np.arange(n.max(initial=0) + 1)
    constants = gammaln((nu + sizes) / 2) - gammaln(nu / 2) - sizes / 2 * np.log(nu * np.pi)
    density = np.log(1 + quadratic * (1 / nu))
    density *= (nu + n[..., None]).astype(density.dtype)
    density += log_det
    return constants.astype(density.dtype)[n][..., None] - 0.5 * density
