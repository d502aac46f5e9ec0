"""Saying no, and counting why."""

from fastapi import HTTPException

from neurobeat_streaming.transport.tallies import count

_STATUSES = {
    "no_token": 401,
    "wrong_token": 401,
    "failed_sign_ins": 429,
    "tokens_unavailable": 503,
    "role": 403,
    "bed": 403,
    "origin": 403,
    "malformed": 400,
    "head_size": 431,
    "slow_head": 408,
    "query_size": 414,
    "query_span": 422,
    "body_size": 413,
    "slow_body": 408,
    "held_bytes": 429,
    "connections": 503,
    "websockets": 429,
}


def refusal(reason: str, detail: str, retry_after_s: int = 1) -> HTTPException:
    count("refusals", reason)
    retry = {"Retry-After": str(retry_after_s)}
    headers = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}, 429: retry, 503: retry}
    return HTTPException(_STATUSES[reason], detail, headers.get(_STATUSES[reason]))
