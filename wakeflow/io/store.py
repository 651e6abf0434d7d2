"""Moved to ``wakeflow.io.storage``."""

from wakeflow.io.storage import TEMPORARY_SUFFIX, Store, StoredFile

__all__ = ["TEMPORARY_SUFFIX", "Store", "StoredFile"]
