"""Run the small fitted networks that ship in the package, on numpy alone.

Weights are named as PyTorch names them: ``layer.weight`` and ``layer.bias``. Images are (batch, row, col,
channel), so that a convolution is one matrix product.
"""

from collections.abc import Mapping
from functools import cache
from importlib import resources

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Weights = Mapping[str, np.ndarray]


@cache
def load_weights(package: str, name: str) -> Weights:
    """The arrays of a package's ``.npz`` file as float32, read once per process."""
    with resources.files(package).joinpath(name).open("rb") as file, np.load(file) as arrays:
        return {key: arrays[key].astype(np.float32) for key in arrays.files}


def dense(values: np.ndarray, weights: Weights, layer: str) -> np.ndarray:
    """y = W x + b for each row x."""
    return values @ weights[f"{layer}.weight"].T + weights[f"{layer}.bias"]


def convolve(images: np.ndarray, weights: Weights, layer: str, stride: int = 1) -> np.ndarray:
    """Cross-correlate with a square kernel of odd size, padded with zeros by half of that size."""
    kernels = weights[f"{layer}.weight"]
    count, _, size, _ = kernels.shape
    margin = (size // 2, size // 2)
    padded = np.pad(images, ((0, 0), margin, margin, (0, 0)))
    windows = sliding_window_view(padded, (size, size), axis=(1, 2))[:, ::stride, ::stride]
    columns = windows.transpose(0, 1, 2, 4, 5, 3).reshape(-1, kernels[0].size)
    result = columns @ kernels.transpose(2, 3, 1, 0).reshape(-1, count) + weights[f"{layer}.bias"]
    return result.reshape(*windows.shape[:3], count)


def relu(values: np.ndarray) -> np.ndarray:
    """max(x, 0), in place."""
    return np.maximum(values, 0, out=values)
