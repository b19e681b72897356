"""vLLM as an engine: its scheduler, caches and workers, stepped from this process."""
