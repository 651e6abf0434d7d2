"""The MAP estimate: which few ridges explain the tile, and how much of each wake is left unexplained.

A plain transform responds to anything that overlaps a half-line. Here the candidates compete with their
rivals for the same pixels under a sparse prior, so a sidelobe or a slick is fitted as what it is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from wakeflow.config.wakes import WakeSettings
from wakeflow.inversion.linear import Solution
from wakeflow.inversion.matrix import MatrixOperator
from wakeflow.inversion.solve import solve
from wakeflow.wakes.auto.frame import Frame
from wakeflow.wakes.auto.lines import draw_ridge, ridge_energy
from wakeflow.wakes.auto.rivals import Atom, atoms_for
from wakeflow.wakes.auto.search import Candidate

_THRESHOLD_SIGMAS = 3.0
# A slick or sidelobe may be twice as strong on the candidate's stretch as along the whole of its atom.
_UNEVENNESS = 2.0
_NOISE_PEAK_SIGMAS = 4.5
_SLICK_DOUBT, _MOST_DOUBT = 0.2, 0.6
_APART = 0.3
_EDGE_ANGLE = math.radians(22)
# Keeps the Gram matrix invertible when two atoms coincide.
_RIDGE = 1e-4


@dataclass(frozen=True)
class Explanation:
    wakes: list[Candidate]
    """The candidates, best first, discounted by what their rivals explain."""
    strengths: list[tuple[Atom, float]]
    """The atoms of the estimate, with their coefficients in sigmas of clutter."""
    slick_sigmas: float
    """How strong the strongest dark feature is that is no wake."""
    solution: Solution


def explain(
    candidates: list[Candidate],
    even: np.ndarray,
    sea: np.ndarray,
    frame: Frame,
    settings: WakeSettings,
    earlier_slick_sigmas: float = 0.0,
) -> Explanation:
    """Solve the MAP problem on these candidates and their rivals."""
    families = [atoms_for(candidate, sea, frame) for candidate in candidates]
    atoms = [atom for family in families for atom in family]
    sizes = [len(family) for family in families]
    wake_of = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)
    gram, correlation = _normal_equations(atoms, even, sea)
    sigma = np.array([a.candidate.sigma / math.sqrt(ridge_energy(a.candidate.scale.width)) for a in atoms])
    handicap = np.array([atom.handicap for atom in atoms])
    fit = correlation / sigma / handicap

    # Real wakes are uneven, so any overlapping atom would take a share of one. A rival enters only if it fits
    # better than its own candidate, and counts only against the candidates that it fits better than.
    keep = np.flatnonzero(fit >= fit[wake_of])
    atoms = [atoms[n] for n in keep]
    gram, correlation, sigma, fit = gram[np.ix_(keep, keep)], correlation[keep], sigma[keep], fit[keep]
    coefficients, solution = _solve(gram, correlation, _THRESHOLD_SIGMAS * sigma * handicap[keep], settings)
    is_rival = np.array([atom.kind != "wake" for atom in atoms])
    explained = (gram * (is_rival & (fit >= fit[:, None]))) @ coefficients / sigma

    z = np.array([atom.candidate.z for atom in atoms])
    left = np.array([atom.candidate.net_z for atom in atoms]) - _UNEVENNESS * np.maximum(explained, 0)

    # A broad dark band makes the sea beside it look bright.
    widths = np.array([atom.candidate.scale.width for atom in atoms])
    darker = ~is_rival & (-z > z[:, None]) & ((z > 0) & (widths > 2))[:, None]
    left -= (gram * np.abs(z) * darker).max(axis=1)

    # Where the tile has slicks, one of them may happen to end at the ship. A bright edge clears a line,
    # and a thin one is doubted less, since it had to be the straighter.
    slicks = is_rival & (z < 0) & (coefficients > 0) & np.array([atom.kind != "neighbour" for atom in atoms])
    directions = np.array([atom.candidate.direction for atom in atoms])
    alignment = np.cos(directions - directions[:, None])
    # The far part of a curved wake is no slick.
    apart = (np.abs(gram) < _APART) & (alignment < math.cos(_EDGE_ANGLE / 2))
    slick_sigmas = np.maximum((fit * slicks * apart).max(axis=1), earlier_slick_sigmas)
    doubt = np.maximum(1 / (1 + _SLICK_DOUBT * np.maximum(slick_sigmas - _NOISE_PEAK_SIGMAS, 0)), _MOST_DOUBT)
    alongside = (alignment > math.cos(_EDGE_ANGLE)) & ~is_rival & (z > 0)
    edged = (alongside * (left - gram * np.abs(z)[:, None])).max(axis=1) > _THRESHOLD_SIGMAS
    left *= np.where((z < 0) & ~edged, doubt ** np.where(widths <= 1, 0.4, 1), 1)

    wakes = [
        replace(atoms[n].candidate, discount=float(abs(z[n]) - left[n])) for n in np.flatnonzero(~is_rival)
    ]
    return Explanation(
        wakes=sorted(wakes, key=lambda wake: -wake.score),
        strengths=[(atoms[n], float(coefficients[n] / sigma[n])) for n in np.flatnonzero(coefficients > 0)],
        slick_sigmas=float((fit * slicks).max(initial=earlier_slick_sigmas)),
        solution=solution,
    )


def _solve(
    gram: np.ndarray, correlation: np.ndarray, thresholds: np.ndarray, settings: WakeSettings
) -> tuple[np.ndarray, Solution]:
    # Dividing each atom by its threshold lets one lambda serve all of them, under any prior. The Cholesky
    # factor is a small matrix whose cost differs from the tile-sized one's by a constant.
    usual = float(np.median(thresholds))
    factor = np.linalg.cholesky(gram + _RIDGE * np.eye(len(gram)))
    operator = MatrixOperator(factor.T * (usual / thresholds))
    solution = solve(
        operator,
        np.linalg.solve(factor, correlation),
        settings.prior,
        p=settings.p,
        noise_sigma=usual / math.sqrt(operator.column_energy),
        threshold_sigmas=1.0,
        nonnegative=True,
    )
    return solution.coefficients * usual / thresholds, solution


def _normal_equations(atoms: list[Atom], even: np.ndarray, sea: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix of the atoms at unit norm, and their correlation with the tile."""
    canvas = np.zeros((len(atoms), *sea.shape), np.float32)
    for layer, atom in zip(canvas, atoms, strict=True):
        for segment in atom.segments:
            draw_ridge(layer, *segment, atom.candidate.scale.width)
    touched = np.flatnonzero(canvas.any(axis=0) & sea)
    columns = canvas.reshape(len(atoms), -1).take(touched, axis=1)
    gram = (columns @ columns.T).astype(float)
    scale = np.array([math.copysign(1, atom.candidate.z) for atom in atoms]) / np.sqrt(np.diag(gram) + 1e-9)
    return gram * np.outer(scale, scale), (columns @ even.ravel()[touched]) * scale
