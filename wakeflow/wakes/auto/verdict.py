"""The fitted verdict: which candidate is the ship's wake, where its track lies, and how sure that is.

docs/model-card.md says what the weights were fitted to; ``python -m training.wakes`` makes them again.
"""

import math
from dataclasses import dataclass

import numpy as np

from wakeflow.learning import Weights, convolve, dense, load_weights, relu
from wakeflow.wakes.auto.search import Candidate
from wakeflow.wakes.auto.views import Views

BRANCHES = {"strips": (2, 2, 1, 2), "ships": (2, 2, 2)}
"""The strides of the convolutions on each image."""
NETWORKS = ("a", "b")
"""Alike but for the seed of their fit. They err differently on what neither has seen."""
TURN_UNIT_DEG = 10.0
_SECOND_LOOKS = 5
_SAME_TRACK = math.radians(12)
_NEARLY_AS_LIKELY = 2.5
_ABSENT_LOGIT = -8.0
# Chosen on the validation ships. The training tiles teem with look-alikes, so the networks distrust a
# strong line more than real seas warrant. A bright one counts for less: it may be a pier or a sidelobe.
_STRENGTH_WEIGHTS = np.array([1.5, 0.6])


def shipped_weights() -> Weights:
    return load_weights(__package__, "verdict.npz")


@dataclass(frozen=True)
class Opinion:
    """What the network makes of a tile."""

    logit: float
    """Of the likeliest candidate."""
    mean_logit: float
    """Of the three likeliest."""
    lead: Candidate
    """The strongest half-line on that wake. It may be a Kelvin arm, or one edge of a V."""
    direction: float
    """Of the track."""
    sigma: float


def run_network(views: Views, weights: Weights, network: str) -> np.ndarray:
    """For each candidate: the logit of lying on the wake, the turn to the track, and its log spread."""
    parts = []
    for name, strides in BRANCHES.items():
        values = getattr(views, name)
        for n, stride in enumerate(strides):
            values = relu(convolve(values, weights, f"{network}.{name}{n}", stride))
        parts.append(values.reshape(len(values), -1))
    values = np.hstack([*parts, relu(dense(views.numbers, weights, f"{network}.numbers"))])
    for layer in ("first", "second"):
        values = relu(dense(values, weights, f"{network}.{layer}"))
    return dense(values, weights, f"{network}.out")


def judge(lines: list[Candidate], views: Views, weights: Weights) -> Opinion:
    """One network looks at every candidate, another at the mirror images of the best; those then vote."""
    outputs = run_network(views, weights, NETWORKS[0])
    best = np.argsort(-outputs[:, 0], kind="stable")[:_SECOND_LOOKS]
    mirrored = run_network(Views(*(part[best] for part in views)).mirrored(), weights, NETWORKS[1])
    logits, turns, log_spreads = ((outputs[best] + mirrored * (1, -1, 1)) / 2).T
    unit = math.radians(TURN_UNIT_DEG)
    tracks = np.exp(1j * (np.array([lines[n].direction for n in best]) + turns * unit))
    sigmas = math.sqrt(2) * unit * np.exp(np.clip(log_spreads, -3, 2))
    # Among candidates that are all plainly on a wake, the logit says little about which knows the track.
    votes = np.exp((logits - logits.max()) / 2) / sigmas**2
    agree = np.abs(np.angle(tracks[:, None] / tracks)) < _SAME_TRACK
    votes *= agree[np.argmax(agree @ votes)]
    track = votes @ tracks
    variance = votes @ (sigmas**2 + np.angle(tracks / track) ** 2) / votes.sum()
    likely = best[(votes > 0) & (logits > logits[votes > 0].max() - _NEARLY_AS_LIKELY)]
    return Opinion(
        logit=float(logits.max()),
        mean_logit=float(np.sort(np.append(logits, [_ABSENT_LOGIT] * 2))[-3:].mean()),
        lead=lines[likely.min()],
        direction=float(np.angle(track)),
        sigma=math.sqrt(variance),
    )


def evidence(opinion: Opinion, fan_strengths: np.ndarray) -> float:
    """The networks' logit, raised by the dark and the bright ridges that the estimate has on the track."""
    return (opinion.logit + opinion.mean_logit) / 2 + float(_STRENGTH_WEIGHTS @ np.log1p(fan_strengths / 3))


def score(logit: float, weights: Weights) -> float:
    """Minus log10 of the share of wake-free ships that look as much like having a wake."""
    logits, scores = weights["null.logits"], weights["null.scores"]
    beyond = max(logit - logits[-1], 0) * (scores[-1] - scores[-2]) / (logits[-1] - logits[-2])
    return float(np.interp(logit, logits, scores) + beyond)
