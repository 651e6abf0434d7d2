"""Fit the wake verdict and write its weights. docs/model-card.md describes the data and the result."""

import argparse
import logging
from pathlib import Path

import numpy as np
import torch

from training.wakes import calibration
from training.wakes.examples import Examples
from training.wakes.network import Table, candidate_table, fit, joined
from wakeflow.wakes.auto.verdict import NETWORKS

_SHIPPED = Path(__file__).parents[2] / "wakeflow/wakes/auto/verdict.npz"
_SHARD_TILES = 250
log = logging.getLogger("training.wakes")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training.wakes", description=__doc__)
    parser.add_argument("samples", type=Path, help="the folder that holds training/, wakes/ and validation/")
    parser.add_argument("--out", type=Path, default=_SHIPPED, help="default: the package's own weights")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tiles", type=int, default=28000, help="to fit the network to")
    parser.add_argument("--steps", type=int, default=22000, help="of 64 candidates each")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the candidates between runs")
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    torch.set_num_threads(1)

    examples = Examples(args.samples, args.seed)
    shards = [range(n, min(n + _SHARD_TILES, args.tiles)) for n in range(0, args.tiles, _SHARD_TILES)]
    table = joined([_shard(examples, shard, args.cache, args.seed) for shard in shards])
    stored = {
        f"{network}.{name}": values
        for n, network in enumerate(NETWORKS)
        for name, values in fit(table, args.steps, len(NETWORKS) * args.seed + n).weights().items()
    }
    weights = {name: values.astype(np.float32) for name, values in stored.items()}
    logits = calibration.wake_free_logits(args.samples / "validation", weights)
    np.savez_compressed(args.out, **stored, **calibration.null_curve(logits.to_numpy()))
    for rate in (0.01, 0.05):
        crossed = calibration.crossed_false_rate(logits, rate, args.seed)
        log.info("%.0f%% asked for: %.1f%% false on panels that did not calibrate", 100 * rate, 100 * crossed)


def _shard(examples: Examples, indices: range, cache: Path | None, seed: int) -> Table:
    path = cache and cache / f"{seed}-{indices.start}-{indices.stop}.npz"
    if path and path.exists():
        return dict(np.load(path))
    log.info("tiles %d to %d", indices.start, indices.stop)
    table = candidate_table(examples[index] for index in indices)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **table)
    return table


if __name__ == "__main__":
    main()
