"""The covariance of the estimates, and what the data leave open.

See D. M. Bates and D. G. Watts, *Nonlinear Regression Analysis and Its Applications*, 1988, and for
a robust loss P. J. Huber, *Robust Statistics*, 1981, section 7.6.
"""

from dataclasses import dataclass

import numpy as np

from ...symbolic.names import Array
from .loss import rounding_of
from .problem import Problem
from .search import Solution

_NO_EFFECT = 1e-7  # of the predictions, for a change by an unknown's size: the runs' own error
# A singular value of the Jacobian with unit columns that is only the error of the derivatives.
_DEPENDENT = {True: 1e-6, False: 1e-4}  # by whether they are exact
_TAKES_PART = 0.01  # of a unit vector along which the predictions do not change
_ABOVE_ROUNDING = 10  # so that a fit to exact data is not judged by the runs' own error
UNLIKELY = 1e-3  # the chance at which a test of the residuals speaks
_FEWEST_FOR_OWN_NOISE = 10  # measurements of a variable


@dataclass(frozen=True)
class Uncertainty:
    """The linear approximation at a solution."""

    covariance: Array  # infinite on the diagonal for what is left open
    freedom: float  # of Student's t; infinite if the noise is known
    without_effect: list[int]
    dependent: list[list[int]]  # groups of unknowns that can offset each other
    excess: float  # the residuals' standard deviation over the given one, if it is clearly above
    step_left: float  # to the minimum of the linearised problem, in standard errors

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlations(self) -> Array:
        with np.errstate(invalid="ignore"):
            found = self.covariance / np.outer(self.errors, self.errors)
        np.fill_diagonal(found, 1.0)
        return found


def uncertainty_at(
    problem: Problem, found: Solution, J: Array, is_noise_known: bool
) -> Uncertainty:
    """Return the uncertainty. ``J`` is the Jacobian of the predictions, times the sizes."""
    J = J / found.sigma[:, None]
    lengths = np.linalg.norm(J, axis=0)
    has_effect = lengths > _NO_EFFECT * np.linalg.norm(
        problem.predictions(found.values) / found.sigma
    )
    scales = np.where(has_effect, 1 / np.where(has_effect, lengths, 1), 0.0)
    U, singular, Vt = np.linalg.svd(J * scales, full_matrices=False)
    is_seen = singular > _DEPENDENT[bool(problem.is_exact.all())]
    # Takes a change in the residuals to the one in the unknowns.
    inverse = (
        (found.sizes * scales)[:, None] * (Vt[is_seen].T / singular[is_seen]) @ U[:, is_seen].T
    )

    influence, curvature = found.loss.influence(found.residuals(problem))
    pulls = influence / (curvature.mean() or 1.0)
    freedom = len(pulls) - int(is_seen.sum())
    variances, excess = _variances(problem, pulls, freedom, is_noise_known, found.loss.is_robust)
    covariance = (inverse * variances) @ inverse.T

    unseen = Vt[~is_seen].T @ Vt[~is_seen]  # the projection on what the data do not show
    is_open = np.diag(unseen) > _TAKES_PART**2
    covariance[is_open, :] = covariance[:, is_open] = np.nan
    covariance[is_open, is_open] = np.inf
    return Uncertainty(
        covariance=covariance,
        freedom=np.inf if is_noise_known and excess == 1 else freedom,
        without_effect=np.flatnonzero(~has_effect).tolist(),
        dependent=_groups(np.abs(unseen) > _TAKES_PART**2, is_open & has_effect),
        excess=excess,
        step_left=_step_left(problem, found, J * scales, pulls, variances),
    )


def _variances(
    problem: Problem, pulls: Array, freedom: int, is_noise_known: bool, is_robust: bool
) -> tuple[Array, float]:
    """Return the variance of each weighted residual, and the excess over the given noise."""
    from scipy.special import chdtri

    if freedom == 0:
        return np.full(len(pulls), 1.0 if is_noise_known else np.nan), 1.0
    pooled = float(pulls @ pulls) / freedom
    if is_noise_known:
        is_too_large = pooled > chdtri(freedom, UNLIKELY) / freedom
        if not is_too_large and not is_robust:
            return np.ones(len(pulls)), 1.0
    variances = np.full(len(pulls), pooled)
    groups = [problem.names == name for name in set(problem.names)]
    if len(groups) > 1 and min(map(np.count_nonzero, groups)) >= _FEWEST_FOR_OWN_NOISE:
        # If Bartlett's test finds that the variables differ in noise, each gets its own.
        own = [np.mean(pulls[group] ** 2) * len(pulls) / freedom for group in groups]
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = sum((g.sum() - 1) * np.log(pooled / v) for g, v in zip(groups, own))
        if statistic > chdtri(len(groups) - 1, UNLIKELY):
            for group, variance in zip(groups, own):
                variances[group] = variance
    return variances, np.sqrt(pooled) if is_noise_known and is_too_large else 1.0


def _groups(is_linked: Array, is_member: Array) -> list[list[int]]:
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(is_linked)
    return [np.flatnonzero(labels == k).tolist() for k in np.unique(labels[is_member])]


def _step_left(
    problem: Problem, found: Solution, J: Array, pulls: Array, variances: Array
) -> float:
    """Return the part of the residuals that a step could remove: Bates and Watts' offset."""
    is_free = (problem.low < found.values) & (found.values < problem.high)
    if not is_free.any():
        return 0.0
    step = np.linalg.lstsq(J[:, is_free], pulls, rcond=_DEPENDENT[False])[0]
    rounding = rounding_of(problem.measured / found.sigma) * np.sqrt(len(pulls))
    noise = np.sqrt(np.nan_to_num(variances).mean())
    return float(np.linalg.norm(J[:, is_free] @ step) / max(noise, _ABOVE_ROUNDING * rounding))
