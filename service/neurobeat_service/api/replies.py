"""Replies that are too long, or asked for too often, to be checked by their models."""

from fastapi import Response

from neurobeat_service.documents import json_bytes


def json_reply(document: object) -> Response:
    return Response(json_bytes(document), media_type="application/json")
