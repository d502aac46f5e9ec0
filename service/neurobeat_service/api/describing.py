"""What the OpenAPI document says beyond what FastAPI finds in the routes."""

import json
import re
from functools import cache
from typing import Any

from fastapi import FastAPI

from neurobeat_service import DISCLAIMER
from neurobeat_service.access.rules import PREFIX, rule_for
from neurobeat_service.api.problems import MEDIA_TYPE, Problem

DESCRIPTION = f"""{DISCLAIMER}

The websocket `{PREFIX}/live?beds=&cursor=` sends `{{"type", "bed", "stay", "cursor", "data"}}`, where `type` is
`window`, `trend` or `alert` and `data` has the schema of that name.

The websocket `{PREFIX}/beds/{{bed}}/samples` takes `{{"id", "chunks"}}`, where `chunks` is the body of a post to that
path, and answers each with its `id` and a `Receipt` or a `Problem`."""

_SCHEMAS = "#/components/schemas/"
_PROBLEM = {"description": "A problem document", "content": {MEDIA_TYPE: {"schema": {"$ref": f"{_SCHEMAS}Problem"}}}}
PROBLEMS: dict[int | str, dict[str, Any]] = {"4XX": _PROBLEM, "5XX": _PROBLEM}


def complete_document(app: FastAPI) -> None:
    """Not before it is asked for, since it would add half a second to each start."""
    generate = app.openapi
    app.openapi = cache(lambda: _completed(generate()))  # type: ignore[method-assign]


def _completed(document: dict[str, Any]) -> dict[str, Any]:
    _add_problem(document)
    _add_roles(document)
    # Generated clients take their class names from here.
    return dict(json.loads(re.sub(r"\bPage(?:_(\w+)_\b|\[(\w+)])", r"\1\2Page", json.dumps(document))))


def _add_problem(document: dict[str, Any]) -> None:
    # Given as a response's model, FastAPI would list it under application/json.
    schema = Problem.model_json_schema(ref_template=_SCHEMAS + "{model}")
    document["components"]["schemas"] |= schema.pop("$defs") | {"Problem": schema}


def _add_roles(document: dict[str, Any]) -> None:
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            if roles := rule_for(method.upper(), path)[0].roles:
                operation["security"] = [{"token": []}]
                operation["description"] = f"{operation.get('description', '')}\n\nRoles: {', '.join(roles)}."
