"""Name and measure the arms of a wake that has been found."""

import math

import numpy as np

from wakeflow.detection.auto.contrast import Contrast
from wakeflow.detection.auto.frame import Frame
from wakeflow.detection.auto.lines import half_line_sums, unit
from wakeflow.detection.auto.search import Candidate
from wakeflow.detection.records import Arm, Tile, Wake


def measure_wake(tile: Tile, images: Contrast, frame: Frame, lead: Candidate) -> Wake:
    direction_deg = math.degrees(lead.direction)
    apex = tile.to_image(tuple(lead.apex))
    end = tile.to_image(tuple(lead.apex + lead.length * unit(lead.direction)))
    power = np.where(images.sea, tile.image, 0)
    total, wet = half_line_sums(
        power, images.sea, lead.apex[None], np.array([lead.direction]), np.array([lead.length]), 1.0
    )
    f_index = total.item() / max(wet.item(), 1) / float(power[images.sea].mean()) - 1
    arm = Arm("turbulent" if lead.z < 0 else "narrow_v", apex, end, direction_deg, f_index, abs(lead.z))
    sigma_deg = math.degrees(lead.scale.directions[1])
    return Wake(True, None, direction_deg, apex, (arm,), sigma_deg, lead.scale.width * tile.step_px)
