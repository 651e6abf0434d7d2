"""Moved to ``mask``."""

from wakeflow.scenes.land.mask import SceneFrame

__all__ = ["SceneFrame"]
