"""The MAP estimate: which few ridges explain the tile, and how much of each wake is left unexplained.

A plain transform responds to anything that overlaps a half-line. Here the candidates compete with their rivals
for the same pixels under a sparse prior, so a sidelobe or a slick is fitted as what it is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from wakeflow.detection.auto.frame import Frame
from wakeflow.detection.auto.lines import draw_ridge, ridge_energy
from wakeflow.detection.auto.rivals import Atom, atoms_for
from wakeflow.detection.auto.search import Candidate, significance
from wakeflow.detection.wake_settings import WakeSettings
from wakeflow.inversion.matrix import MatrixOperator
from wakeflow.inversion.solution import Solution
from wakeflow.inversion.solve import solve

# Keeps the Gram matrix invertible when two atoms coincide.
_RIDGE = 1e-4


@dataclass(frozen=True)
class Explanation:
    wakes: list[Candidate]
    """The wake atoms in the estimate, best first, with what rivals explain taken off their ``z``."""
    rivals: list[tuple[Atom, float]]
    """The other atoms in the estimate, with their strength in sigmas."""
    strengths: list[tuple[Candidate, float]]
    """The wake atoms' coefficients in sigmas, negative where dark."""
    solution: Solution


def explain(
    candidates: list[Candidate], even: np.ndarray, sea: np.ndarray, frame: Frame, settings: WakeSettings
) -> Explanation:
    atoms = [atom for candidate in candidates for atom in atoms_for(candidate, sea, frame)]
    gram, correlation = _normal_equations(atoms, even, sea)
    sigma = np.array(
        [atom.candidate.sigma / math.sqrt(ridge_energy(atom.candidate.scale.width)) for atom in atoms]
    )
    thresholds = np.array([atom.threshold_sigmas for atom in atoms])

    # Dividing each atom by its threshold lets one lambda serve all of them, under any prior. The Cholesky
    # factor is a small matrix with the same cost as the tile-sized one.
    scaling = np.median(sigma * thresholds) / (sigma * thresholds)
    factor = np.linalg.cholesky(gram + _RIDGE * np.eye(len(atoms)))
    operator = MatrixOperator(factor.T * scaling)
    solution = solve(
        operator,
        np.linalg.solve(factor, correlation),
        settings.prior,
        p=settings.p,
        noise_sigma=float(np.median(sigma * thresholds)) / math.sqrt(operator.column_energy),
        threshold_sigmas=1.0,
        nonnegative=True,
    )
    coefficients = solution.coefficients * scaling
    is_wake = np.array([atom.kind == "wake" for atom in atoms])
    explained = np.maximum(gram @ (coefficients * ~is_wake), 0) / sigma
    strength = coefficients / sigma

    wakes, strengths = [], []
    for n in np.flatnonzero(is_wake):
        candidate = atoms[n].candidate
        if strength[n] > 0 or not strength[is_wake].any():
            left = max(abs(candidate.z) - explained[n], 0)
            wakes.append(replace(candidate, z=math.copysign(left, candidate.z)))
            strengths.append((candidate, math.copysign(strength[n], candidate.z)))
    wakes.sort(key=lambda wake: -significance(wake.z, wake.log_trials))
    rivals = [(atoms[n], float(strength[n])) for n in np.flatnonzero(~is_wake & (strength > 0))]
    return Explanation(wakes, rivals, strengths, solution)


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
