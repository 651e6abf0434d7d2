"""Weigh the MAP estimate into the verdict, and turn the verdict into a false-alarm probability."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

from training.wakes.examples import Example, read_picture
from wakeflow.backscatter import to_power
from wakeflow.config.wakes import WakeSettings
from wakeflow.learning import Weights
from wakeflow.wakes.auto.detect import examine
from wakeflow.wakes.auto.verdict import evidence
from wakeflow.wakes.records import Surroundings
from wakeflow.wakes.tile import ship_tile

_SETTINGS = WakeSettings()
_TAIL_SHARE = 0.05


def fit_final(examples: Iterable[Example], weights: Weights) -> dict[str, np.ndarray]:
    """Logistic regression of "this is the wake" on the network's logits and the estimate's strengths."""
    rows, truths = [], []
    for example in examples:
        if not example.is_searchable:
            continue
        found = examine(example.tile, example.ship, _SETTINGS, example.surroundings, weights)
        if found.opinion and found.fan:
            rows.append([*evidence(found.opinion, found.fan_strengths), 1])
            truths.append(example.is_on_track(found.opinion.direction))
    table, signs = np.array(rows), np.where(truths, 1, -1)
    # The prior is the networks' own verdict on their three likeliest candidates, unchanged.
    prior = np.eye(table.shape[1])[1]

    def cost(x: np.ndarray) -> float:
        return float(-special.log_expit(signs * (table @ x)).sum() + 2 * ((x - prior)[:-1] ** 2).sum())

    best = optimize.minimize(cost, prior).x.astype(np.float32)
    return {"final.weight": best[None, :-1], "final.bias": best[-1:]}


def wake_free_logits(folder: Path, weights: Weights) -> pd.Series:
    """The final logit of each ship that the folder labels as wake-free, by the panel it was cut from."""
    labels = pd.read_csv(folder / "labels.csv").query("has_wake == 0")
    logits = []
    for label in labels.itertuples():
        ship, surroundings = (label.row, label.col), Surroundings(90.0 if label.azimuth_axis else 180.0)
        tile = ship_tile(to_power(read_picture(folder / label.image)), ship, _SETTINGS, surroundings)
        logits.append(examine(tile, ship, _SETTINGS, surroundings, weights).logit(weights))
    return pd.Series(logits, labels["image"].str.split("_").str[0])


def null_curve(logits: np.ndarray) -> dict[str, np.ndarray]:
    """Minus log10 of the share of these logits above each level. The top twentieth is exponential."""
    shares = np.array([0.99, 0.8, 0.5, 0.3, 0.2, 0.1, _TAIL_SHARE])
    levels = np.quantile(logits[np.isfinite(logits)], 1 - shares)
    decade = math.log(10) * (logits[logits > levels[-1]] - levels[-1]).mean()
    return {
        "null.logits": np.append(levels, levels[-1] + decade).astype(np.float32),
        "null.scores": -np.log10(np.append(shares, _TAIL_SHARE / 10), dtype=np.float32),
    }


def crossed_false_rate(logits: pd.Series, rate: float, seed: int, splits: int = 200) -> float:
    """The share of false wakes on half of the panels, when the other half sets the curve."""
    rng, panels = np.random.default_rng(seed), logits.index.unique().to_numpy()
    shares = []
    for _ in range(splits):
        calibrates = logits.index.isin(rng.permutation(panels)[: len(panels) // 2])
        curve = null_curve(logits[calibrates].to_numpy())
        least = np.interp(-math.log10(rate), curve["null.scores"], curve["null.logits"])
        shares.append((logits[~calibrates] >= least).mean())
    return float(np.mean(shares))
