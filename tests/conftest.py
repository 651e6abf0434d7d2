import os
from pathlib import Path

import pytest
from hypothesis import settings

# No test may look for cloud credentials outside this machine.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_GCE_CHECK="true", MPLBACKEND="Agg")

settings.register_profile("wakeflow", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("wakeflow")

pytest_plugins = ["tests.support.fixtures", "tests.support.s3", "tests.support.stac"]

_STARTS_SOMETHING = {"client", "s3_server", "server", "web", "browser"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "integration" in item.path.parts or _STARTS_SOMETHING & set(item.fixturenames):
            item.add_marker(pytest.mark.integration)


@pytest.fixture(scope="session")
def samples():
    """The folder of real images and product metadata."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("WAKEFLOW_SAMPLES", default))
    if not folder.is_dir():
        pytest.skip(f"no real samples at {folder}; set WAKEFLOW_SAMPLES")
    return folder
