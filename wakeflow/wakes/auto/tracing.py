"""Follow a ridge wherever it winds, by beam search."""

import math

import numpy as np

from wakeflow.compiled import kernel

_BEAM = 12
_TURN = math.radians(11)
# Minus the log of the prior of turning by 0, 1, 2 or 3 of those at a joint.
_TURN_COSTS = (0.9, 1.6, 2.6, 3.6)
_LOST = 8.0


@kernel
def trace_ridge(
    band: np.ndarray,
    sea: np.ndarray,
    start: np.ndarray,
    direction: float,
    amplitude: float,
    sigma: float,
    step_px: int,
    most_steps: int,
) -> np.ndarray:
    """The likeliest path of a ridge of this amplitude, where a line sum's noise is sigma per root length.

    Returns its joints as rows of (row, col, direction that led there, log likelihood ratio so far).
    """
    joints = np.zeros((most_steps + 1, _BEAM, 5))  # the last value is the joint before, in its beam
    joints[:, :, 3] = -1e9
    joints[0, 0, 0], joints[0, 0, 1], joints[0, 0, 2], joints[0, 0, 3] = start[0], start[1], direction, 0.0
    best, best_step, best_path = 0.0, 0, 0
    for step in range(1, most_steps + 1):
        for parent in range(_BEAM):
            before = joints[step - 1, parent]
            if before[3] < best - _LOST:
                continue
            for turn in range(-3, 4):
                heading = before[2] + turn * _TURN
                down, right = -math.cos(heading), math.sin(heading)
                score = before[3] - _TURN_COSTS[abs(turn)]
                for t in range(step_px):
                    i = math.floor(before[0] + (t + 0.5) * down + 0.5)
                    j = math.floor(before[1] + (t + 0.5) * right + 0.5)
                    if 0 <= i < len(band) and 0 <= j < len(band) and sea[i, j]:
                        score += amplitude * (band[i, j] - amplitude / 2) / sigma**2
                worst = 0
                for path in range(_BEAM):
                    if joints[step, path, 3] < joints[step, worst, 3]:
                        worst = path
                if score > joints[step, worst, 3]:
                    joint = joints[step, worst]
                    joint[0], joint[1] = before[0] + step_px * down, before[1] + step_px * right
                    joint[2], joint[3], joint[4] = heading, score, parent
                    if score > best:
                        best, best_step, best_path = score, step, worst
    route = np.zeros((best_step + 1, 4))
    for step in range(best_step, -1, -1):
        for k in range(4):
            route[step, k] = joints[step, best_path, k]
        best_path = int(joints[step, best_path, 4])
    return route
