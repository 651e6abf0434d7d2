"""How a run is cut into tasks, and what it does about errors."""

from pydantic import Field

from wakeflow.settings import Settings


class ExecutionSettings(Settings):
    """How the work is cut up and retried. None of this changes what is measured."""

    block_px: int = Field(
        2048, ge=128, le=8192, description="The side of the blocks that are searched for ships."
    )
    ships_per_task: int = Field(8, ge=1, le=1000, description="The most ships whose tiles share a task.")
    scenes_in_flight: int | None = Field(
        None, ge=1, le=10_000, description="Scenes open at once. Unset: two per worker thread, and two more."
    )
    retries: int = Field(3, ge=0, le=20, description="Further tries after a network or storage error.")
    retry_wait_s: float = Field(
        1.0, ge=0, le=600, description="The pause before the first further try. It doubles each time."
    )
    worker_wait_s: float = Field(3600, gt=0, description="Stop when the cluster has had no worker this long.")
    flag_fixed_objects: bool = Field(
        True, description="After the scenes, flag objects that were seen in one place on several dates."
    )
