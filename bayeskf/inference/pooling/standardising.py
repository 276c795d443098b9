"""Coordinates of a hierarchy that have no funnel, whether the data are strong or weak.

Panel j has x_j = mu + T eta_j, where eta_j is standard normal and T holds the sds tau, with a row
of zeros for each common parameter. If its likelihood were exp(b_j' x - x' h_j x / 2) and the prior
of mu normal, then mu and every eta_j would be jointly normal given tau. The coordinates are the
standard normals behind that law. So they are centred where h tau^2 is large, and non-centred where
it is small.

The map is invertible and its Jacobian is counted. A poor h or b can only slow the sampler.
"""

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor


def standardised(
    tau: Tensor, of_mu: Tensor, of_eta: Tensor, likelihoods: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return mu (k,), eta (panels, p) and the log Jacobian, given their coordinates.

    ``likelihoods`` is [h b] for each panel, (panels, k, k + 1), and ``prior`` the same for mu. The
    partially pooled p entries come first.
    """
    (p,), (k,) = tau.type.shape, of_mu.type.shape
    # The law of (eta_j, mu) in the same form.
    both, weights = np.r_[:p, :k], pt.concatenate([tau, np.ones(k + 1)])
    joint = likelihoods[:, both][:, :, np.r_[both, k]] * weights[:-1, None] * weights
    eta_rows, left = _eliminated(joint + np.eye(p + k, p + k + 1) * (np.arange(p + k + 1) < p), p)
    mu_rows, _ = _eliminated(prior + left.sum(axis=0), k)
    mu = _substituted(mu_rows, of_mu, of_mu[:0])
    eta = _substituted(eta_rows, of_eta, mu * np.ones((of_eta.type.shape[0], 1)))[:, :p]
    return mu, eta, -sum(pt.log(row[..., 0]).sum() for row in eta_rows + mu_rows)


def _eliminated(law: Tensor, count: int) -> tuple[list[Tensor], Tensor]:
    """Return the first rows of Cholesky's factor of [h b], and the others' marginal law."""
    rows = []
    for _ in range(count):  # in arithmetic that a tape can hold
        rows.append(row := law[..., 0, :] / pt.sqrt(law[..., 0, :1]))
        law = law[..., 1:, 1:] - row[..., 1:-1, None] * row[..., None, 1:]
    return rows, law


def _substituted(rows: list[Tensor], normals: Tensor, later: Tensor) -> Tensor:
    """Return the eliminated variables, followed by the later ones on which they depend."""
    for i, row in reversed(list(enumerate(rows))):
        shift = row[..., -1] - (row[..., 1:-1] * later).sum(axis=-1)
        entry = (normals[..., i] + shift) / row[..., 0]
        later = pt.concatenate([entry[..., None], later], axis=-1)
    return later
