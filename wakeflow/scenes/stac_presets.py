"""The public Sentinel-1 catalogues, and what their assets need in order to be read."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Preset:
    api_url: str
    collection: str = "sentinel-1-grd"
    s3_options: dict[str, Any] = field(default_factory=dict)
    token_url: str | None = None


PRESETS = {
    "earth-search": Preset(
        "https://earth-search.aws.element84.com/v1",
        s3_options={"requester_pays": True, "client_kwargs": {"region_name": "eu-central-1"}},
    ),
    "planetary-computer": Preset(
        "https://planetarycomputer.microsoft.com/api/stac/v1",
        token_url="https://planetarycomputer.microsoft.com/api/sas/v1/token",
    ),
    "copernicus": Preset(
        "https://stac.dataspace.copernicus.eu/v1",
        s3_options={
            "endpoint_url": "https://eodata.dataspace.copernicus.eu",
            # The free quota is four connections and 2,000 requests a minute.
            "config_kwargs": {"max_pool_connections": 2, "retries": {"mode": "adaptive", "max_attempts": 10}},
        },
    ),
}


def preset_for(url: str) -> Preset | None:
    """The preset with this name, or the one whose API this URL belongs to."""
    for name, preset in PRESETS.items():
        if url.lower().replace("_", "-") == name or f"{url}/".startswith(f"{preset.api_url}/"):
            return preset
    return None
