"""``radon`` + ``fbp`` beside scikit-image and ASTRA on CPU, and their error on a smooth phantom."""

from collections.abc import Callable

import numpy as np
from skimage.transform import iradon, radon

from benchmarks.harness import Row, best_seconds, print_table, speed_up
from wakeflow import RadonOperator

# Gaussian blobs: row, col and sigma as shares of the size, and height.
_BLOBS = ((0.0, 0.0, 0.11, 1.0), (-0.3, 0.25, 0.03, 2.0), (0.38, 0.4, 0.02, -1.5), (0.1, -0.35, 0.006, 3.0))


def measure(quick: bool = False) -> list[Row]:
    size, n_angles = 512, 360
    repeats = 1 if quick else 3
    angles_deg = np.arange(n_angles) * 180 / n_angles
    operator = RadonOperator(size, angles_deg)
    image, exact = _phantom(operator)
    work = f"`radon` + `fbp`, {size} px, {n_angles} angles"

    sinogram = operator.radon(image)
    errors = [
        np.abs(own - true).max() / np.abs(true).max()
        for own, true in ((sinogram, exact), (operator.fbp(exact), image))
    ]
    accuracy = f"largest error {errors[0]:.2%} and {errors[1]:.2%} of the peak"
    rows = [Row(work, "analytic projections of Gaussian blobs", accuracy, "1%", bool(max(errors) <= 0.01))]

    def scikit_image() -> np.ndarray:
        return iradon(radon(image, angles_deg, circle=False), angles_deg, output_size=size, circle=False)

    own_s = best_seconds(lambda: operator.fbp(operator.radon(image)), repeats=20)
    rows.append(
        speed_up(work, "scikit-image", own_s, best_seconds(scikit_image, repeats, warm_up=False), 150)
    )
    try:
        astra_pair = _astra_pair(operator, image)
    except ImportError:
        return [*rows, Row(work, "ASTRA on CPU", "not measured: install astra-toolbox", "50×")]
    if np.linalg.norm(astra_pair() - image) > 0.1 * np.linalg.norm(image):
        raise RuntimeError("ASTRA did not reconstruct the phantom, so its time is not for the same work")
    return [
        *rows,
        speed_up(work, "ASTRA on CPU", own_s, best_seconds(astra_pair, repeats, warm_up=False), 50),
    ]


def _phantom(operator: RadonOperator) -> tuple[np.ndarray, np.ndarray]:
    """An image and its exact projections."""
    axis = np.arange(operator.size) - operator.size // 2
    angles = np.radians(operator.angles_deg)
    image, sinogram = np.zeros((len(axis), len(axis))), np.zeros((len(operator.offsets_px), len(angles)))
    for *shares, height in _BLOBS:
        row, col, sigma = np.multiply(shares, operator.size)
        image += height * np.exp(-((axis[:, None] - row) ** 2 + (axis - col) ** 2) / (2 * sigma**2))
        distances = operator.offsets_px[:, None] - (col * np.cos(angles) - row * np.sin(angles))
        sinogram += height * np.sqrt(2 * np.pi) * sigma * np.exp(-(distances**2) / (2 * sigma**2))
    return image.astype(np.float32), sinogram.astype(np.float32)


def _astra_pair(operator: RadonOperator, image: np.ndarray) -> Callable[[], np.ndarray]:
    """ASTRA's linear projector, with its geometry and buffers made beforehand, as our plan is."""
    import astra

    volume = astra.create_vol_geom(operator.size, operator.size)
    beams = astra.create_proj_geom("parallel", 1.0, len(operator.offsets_px), np.radians(operator.angles_deg))
    shared = {
        "ProjectorId": astra.create_projector("linear", beams, volume),
        "ProjectionDataId": astra.data2d.create("-sino", beams),
    }
    source, result = astra.data2d.create("-vol", volume, image), astra.data2d.create("-vol", volume)
    forward = astra.algorithm.create({"type": "FP", "VolumeDataId": source, **shared})
    backward = astra.algorithm.create({"type": "FBP", "ReconstructionDataId": result, **shared})

    def pair() -> np.ndarray:
        astra.algorithm.run(forward)
        astra.algorithm.run(backward)
        return astra.data2d.get(result)

    return pair


if __name__ == "__main__":
    print_table(measure())
