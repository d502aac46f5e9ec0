"""Every error as an RFC 9457 problem document.

Saying no, and counting why.
"""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

import redis
from fastapi import FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from fastapi.responses import Response
from pydantic import BaseModel, Field
from sqlalchemy.exc import OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from starlette.exceptions import HTTPException as StarletteHTTPException

from neurobeat_streaming.core.stays.stay import StayConflictError
from neurobeat_streaming.transport.health import increment
from neurobeat_streaming.transport.producer import BacklogFullError

MEDIA_TYPE = "application/problem+json"
_MOST_ERRORS = 10


class FieldProblem(BaseModel):
    field: str = Field(examples=["body[0].rate"])
    detail: str


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldProblem] = []


def invalid(location: tuple[str | int, ...], message: str) -> RequestValidationError:
    return RequestValidationError([{"loc": location, "msg": message}])


def problem(
    status: int, detail: str, errors: Sequence[FieldProblem] = (), headers: Mapping[str, str] | None = None
) -> Response:
    document = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, errors=list(errors))
    return Response(document.model_dump_json(), status, headers, MEDIA_TYPE)


def answer_with_problems(app: FastAPI) -> None:
    app.exception_handler(StarletteHTTPException)(_refused)
    app.exception_handler(RequestValidationError)(_invalid)
    app.exception_handler(WebSocketRequestValidationError)(_invalid)
    app.exception_handler(StayConflictError)(_conflict)
    app.exception_handler(BacklogFullError)(_full)
    app.exception_handler(redis.RedisError)(_unavailable)
    app.exception_handler(OperationalError)(_unavailable)
    app.exception_handler(PoolTimeoutError)(_unavailable)
    app.exception_handler(Exception)(_failed)


async def _refused(_: Request, error: StarletteHTTPException) -> Response:
    return problem(error.status_code, error.detail, headers=error.headers)


async def _invalid(_: Request, error: RequestValidationError) -> Response:
    errors = [FieldProblem(field=_field(item["loc"]), detail=_sentence(item)) for item in error.errors()[:_MOST_ERRORS]]
    return problem(422, " ".join(f"{item.field}: {item.detail}" for item in errors), errors)


async def _conflict(_: Request, error: StayConflictError) -> Response:
    return problem(409, str(error))


async def _full(_: Request, __: BacklogFullError) -> Response:
    increment("refusals", "backlog_full")
    return problem(429, "The workers are behind. Send the same request again.", headers={"Retry-After": "1"})


async def _unavailable(_: Request, error: Exception) -> Response:
    part = "Redis" if isinstance(error, redis.RedisError) else "The database"
    return problem(503, f"{part} is not available. Send the same request again.", headers={"Retry-After": "1"})


async def _failed(_: Request, __: Exception) -> Response:
    # uvicorn closes the connection after an error, and does not say so. The client's next request would be lost.
    return problem(500, "neurobeat failed to answer. Its log says where.", headers={"Connection": "close"})


def _field(location: Sequence[str | int]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part[:64]}" for part in location).lstrip(".")


def _sentence(error: Mapping[str, Any]) -> str:
    return str(error["msg"]).removeprefix("Value error, ").rstrip(".") + "."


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


def http_error(reason: str, detail: str, retry_after_s: int = 1) -> HTTPException:
    increment("refusals", reason)
    retry = {"Retry-After": str(retry_after_s)}
    headers = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}, 429: retry, 503: retry}
    return HTTPException(_STATUSES[reason], detail, headers.get(_STATUSES[reason]))
