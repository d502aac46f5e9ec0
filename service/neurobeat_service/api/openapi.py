"""Additions to the OpenAPI document that FastAPI cannot find in the routes: websockets, errors and roles."""

import json
import re
from functools import cache
from typing import Any

from fastapi import FastAPI

from neurobeat_service import DISCLAIMER
from neurobeat_service.api.errors import PROBLEM_MEDIA_TYPE, Problem
from neurobeat_service.api.permissions import API_PREFIX, match_route

DESCRIPTION = f"""{DISCLAIMER}

Times are in ISO 8601. Replies use UTC, and a time that you send must include its zone.

The websocket `{API_PREFIX}/live?beds=&cursor=` sends live events as `{{"type", "bed", "stay", "cursor", "data"}}`.
`type` is `window`, `trend` or `alert`, and `data` has the schema of that name.

The websocket `{API_PREFIX}/beds/{{bed}}/samples` takes messages of the form `{{"id", "chunks"}}`, where `chunks` is the
body of a post to the same path. It answers each message with its `id` and the fields of a `Receipt` or a `Problem`."""

_SCHEMA_PREFIX = "#/components/schemas/"
_PROBLEM_RESPONSE = {
    "description": "An error, as an RFC 9457 problem document.",
    "content": {PROBLEM_MEDIA_TYPE: {"schema": {"$ref": f"{_SCHEMA_PREFIX}Problem"}}},
}
PROBLEM_RESPONSES: dict[int | str, dict[str, Any]] = {"4XX": _PROBLEM_RESPONSE, "5XX": _PROBLEM_RESPONSE}


def extend_openapi(app: FastAPI) -> None:
    """Make the application serve the extended document.

    The document is built at the first request for it, because building it would add half a second to each start.
    """
    generate = app.openapi
    app.openapi = cache(lambda: _extend(generate()))  # type: ignore[method-assign]


def _extend(document: dict[str, Any]) -> dict[str, Any]:
    _add_problem_schema(document)
    _add_security(document)
    return _rename_page_schemas(document)


def _add_problem_schema(document: dict[str, Any]) -> None:
    # If `Problem` were given as a response's model, FastAPI would list it under application/json.
    schema = Problem.model_json_schema(ref_template=_SCHEMA_PREFIX + "{model}")
    nested_schemas = schema.pop("$defs")
    document["components"]["schemas"] |= nested_schemas | {"Problem": schema}


def _add_security(document: dict[str, Any]) -> None:
    """Mark each operation that needs a token, and add its roles to its description."""
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            policy, _ = match_route(method.upper(), path)
            if policy.roles:
                operation["security"] = [{"token": []}]
                operation["description"] = f"{operation.get('description', '')}\n\nRoles: {', '.join(policy.roles)}."


def _rename_page_schemas(document: dict[str, Any]) -> dict[str, Any]:
    """Turn names such as `Page_Alert_` into `AlertPage`, because generated clients use them as class names."""
    text = re.sub(r"\bPage(?:_(\w+)_\b|\[(\w+)])", r"\1\2Page", json.dumps(document))
    return dict(json.loads(text))
