"""Many people at once: the manifest, a process for each recording, and the statistics across people."""
