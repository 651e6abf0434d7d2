"""Settings that say where and when work runs. None of them changes a result."""
