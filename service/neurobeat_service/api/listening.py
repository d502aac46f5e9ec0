"""Runs the API on a socket."""

import socket

import uvicorn

from neurobeat_service.api.app import create_app
from neurobeat_service.settings import Settings


def run_api(settings: Settings, listener_fd: int) -> None:
    # No access log: addresses name beds.
    config = uvicorn.Config(
        create_app(settings),
        log_config=None,
        log_level="warning",
        access_log=False,
        ws_max_size=16 * 2**20,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=3,
    )
    uvicorn.Server(config).run([socket.socket(fileno=listener_fd)])
