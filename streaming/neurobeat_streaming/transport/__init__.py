"""The Redis Streams transport that carries work between the service's processes.

Each partition has three streams. Ingest adds to `samples` (see `producer`). A monitor worker consumes that stream (see
`samples`), and adds to `jobs` and `results`. The fitters consume `jobs`, and add to `results`. The recorder consumes
`results`, and publishes what it has stored on the one `live` stream.
"""
