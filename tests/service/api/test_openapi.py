"""The OpenAPI document explains itself: everything in it has a description."""

import pytest

from neurobeat_service.api.app import create_app
from neurobeat_service.settings import Settings


@pytest.fixture(scope="module")
def document(tmp_path_factory):
    return create_app(Settings(data_dir=tmp_path_factory.mktemp("openapi"))).openapi()


def operations(document):
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield f"{method.upper()} {path}", operation


def object_schemas(value):
    """Yield every schema that has properties, including those written inline in a request body."""
    if isinstance(value, dict):
        if "properties" in value:
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from object_schemas(item)


def test_every_operation_has_a_description_besides_its_roles(document):
    undescribed = [
        route
        for route, operation in operations(document)
        if not operation.get("description", "").partition("Roles:")[0].strip()
    ]
    assert undescribed == []


def test_every_parameter_has_a_description(document):
    undescribed = [
        f"{route} {parameter['name']}"
        for route, operation in operations(document)
        for parameter in operation.get("parameters", [])
        if not parameter.get("description")
    ]
    assert undescribed == []


def test_every_schema_has_a_description(document):
    assert [schema["title"] for schema in object_schemas(document) if not schema.get("description")] == []


def test_every_property_has_a_description(document):
    schemas = list(object_schemas(document))
    assert {"PostedChunk", "Window", "Problem"} <= {schema["title"] for schema in schemas}
    undescribed = [
        f"{schema['title']}.{name}"
        for schema in schemas
        for name, field in schema["properties"].items()
        if not field.get("description")
    ]
    assert undescribed == []
