"""Scene ids: the same for one acquisition wherever it is stored, and different for different images."""

import hashlib
import re
import unicodedata

import numpy as np

from wakeflow.io.storage import Location

_SENTINEL_1 = re.compile(r"S1[A-Z]_\w\w_GRD[FHM]_1S[SDHV][HV]_\d{8}T\d{6}_\d{8}T\d{6}_\d{6}_[0-9A-F]{6}")
_SENTINEL_1_ENDING = re.compile(r"(_[0-9A-F]{4})?(_COG)?(\.SAFE)?(\.ZIP)?")
_WHOLE_BYTES = 1 << 20
_SAMPLES, _SAMPLE_BYTES = 16, 2048
_MAX_STEM = 120


def scene_id_from_name(name: str) -> str | None:
    """The id of a Sentinel-1 GRD from its product, folder or zip name; None for any other name.

    The checksum is left out because each reprocessing and the COG edition have their own.
    """
    match = _SENTINEL_1.match(name.upper())
    return match[0] if match and _SENTINEL_1_ENDING.fullmatch(name.upper(), match.end()) else None


def safe_name(name: str) -> str:
    """Letters, digits, dots, dashes and underscores only, short enough for any filesystem."""
    name = re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", name)).lstrip(".")
    return name.encode()[:_MAX_STEM].decode(errors="ignore") or "scene"


def content_id(stem: str, *content: bytes) -> str:
    """The stem, and eight hex digits that tell apart different images of that name."""
    return f"{safe_name(stem)}-{hashlib.sha256(b''.join(content)).hexdigest()[:8]}"


def file_sample(location: Location) -> bytes:
    """A small file whole; of a large one, its size and pieces spread from end to end."""
    size = location.size()
    if size <= _WHOLE_BYTES:
        return location.read_range(0, size)
    starts = np.arange(_SAMPLES) * (size - _SAMPLE_BYTES) // (_SAMPLES - 1)
    return str(size).encode() + location.read_ranges(starts, np.full(_SAMPLES, _SAMPLE_BYTES)).tobytes()
