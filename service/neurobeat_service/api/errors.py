"""Error responses: every error is sent as an RFC 9457 problem document, and refusals are counted by reason."""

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
from neurobeat_streaming.transport.metrics import increment
from neurobeat_streaming.transport.producer import BacklogFullError

PROBLEM_MEDIA_TYPE = "application/problem+json"

_MAX_FIELD_ERRORS = 10
_MAX_FIELD_NAME_LENGTH = 64

# The reasons are public: they are labels of the metric neurobeat_refusals_total.
_STATUS_BY_REASON = {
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


class FieldProblem(BaseModel):
    """An error in one field or parameter of a request."""

    field: str = Field(description="The path of the faulty field or parameter.", examples=["body[0].rate"])
    detail: str = Field(description="What is wrong with the field.")


class Problem(BaseModel):
    """An error, as an RFC 9457 problem document."""

    type: str = Field("about:blank", description="The problem type of RFC 9457. It is always `about:blank`.")
    title: str = Field(description="The standard name of the HTTP status, such as `Not Found`.")
    status: int = Field(description="The HTTP status code.")
    detail: str = Field(description="What went wrong and what to do about it, in words for a person.")
    errors: list[FieldProblem] = Field(
        [], description=f"Up to {_MAX_FIELD_ERRORS} faulty fields of the request. Empty for other kinds of error."
    )


def http_error(reason: str, detail: str, retry_after_s: int = 1) -> HTTPException:
    """Count a refusal, and return an exception with the status and headers for its reason."""
    increment("refusals", reason)
    status = _STATUS_BY_REASON[reason]
    retry = {"Retry-After": str(retry_after_s)}
    headers_by_status = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}, 429: retry, 503: retry}
    return HTTPException(status, detail, headers_by_status.get(status))


def validation_error(location: tuple[str | int, ...], message: str) -> RequestValidationError:
    """Return an exception that gives status 422 for one field, such as `("query", "end")`."""
    return RequestValidationError([{"loc": location, "msg": message}])


def problem_response(
    status: int, detail: str, errors: Sequence[FieldProblem] = (), headers: Mapping[str, str] | None = None
) -> Response:
    """Return a response whose body is a problem document."""
    problem = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, errors=list(errors))
    return Response(problem.model_dump_json(), status, headers, PROBLEM_MEDIA_TYPE)


def add_exception_handlers(app: FastAPI) -> None:
    """Make the application answer every exception with a problem document."""
    app.exception_handler(StarletteHTTPException)(_handle_http_error)
    app.exception_handler(RequestValidationError)(_handle_validation_error)
    app.exception_handler(WebSocketRequestValidationError)(_handle_validation_error)
    app.exception_handler(StayConflictError)(_handle_stay_conflict)
    app.exception_handler(BacklogFullError)(_handle_full_backlog)
    app.exception_handler(redis.RedisError)(_handle_outage)
    app.exception_handler(OperationalError)(_handle_outage)
    app.exception_handler(PoolTimeoutError)(_handle_outage)
    app.exception_handler(Exception)(_handle_unexpected_error)


async def _handle_http_error(_: Request, error: StarletteHTTPException) -> Response:
    return problem_response(error.status_code, error.detail, headers=error.headers)


async def _handle_validation_error(_: Request, error: RequestValidationError) -> Response:
    errors = [
        FieldProblem(field=_format_location(item["loc"]), detail=_format_message(item))
        for item in error.errors()[:_MAX_FIELD_ERRORS]
    ]
    detail = " ".join(f"{item.field}: {item.detail}" for item in errors)
    return problem_response(422, detail, errors)


async def _handle_stay_conflict(_: Request, error: StayConflictError) -> Response:
    return problem_response(409, str(error))


async def _handle_full_backlog(_: Request, __: BacklogFullError) -> Response:
    increment("refusals", "backlog_full")
    return problem_response(429, "The workers are behind. Send the same request again.", headers={"Retry-After": "1"})


async def _handle_outage(_: Request, error: Exception) -> Response:
    backend = "Redis" if isinstance(error, redis.RedisError) else "The database"
    detail = f"{backend} is not available. Send the same request again."
    return problem_response(503, detail, headers={"Retry-After": "1"})


async def _handle_unexpected_error(_: Request, __: Exception) -> Response:
    # After an error, uvicorn closes the connection without saying so, and the client's next request would be lost.
    detail = "neurobeat had an internal error. Its log says where."
    return problem_response(500, detail, headers={"Connection": "close"})


def _format_location(location: Sequence[str | int]) -> str:
    """Format a location such as `("body", 0, "rate")` as `body[0].rate`."""
    parts = [f"[{part}]" if isinstance(part, int) else f".{part[:_MAX_FIELD_NAME_LENGTH]}" for part in location]
    return "".join(parts).lstrip(".")


def _format_message(error: Mapping[str, Any]) -> str:
    """Format the message of a pydantic error as a sentence."""
    return str(error["msg"]).removeprefix("Value error, ").rstrip(".") + "."
