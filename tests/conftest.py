import os
from pathlib import Path

import pytest
from hypothesis import settings

# No test may look for cloud credentials outside this machine.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_GCE_CHECK="true", MPLBACKEND="Agg")

settings.register_profile("wakeflow", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("wakeflow")


@pytest.fixture(scope="session")
def samples():
    """The folder of real images and product metadata."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("WAKEFLOW_SAMPLES", default))
    if not folder.is_dir():
        pytest.skip(f"no real samples at {folder}; set WAKEFLOW_SAMPLES")
    return folder
