"""Checks JSON documents with pydantic, and words the first mistake for the person who wrote the file."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from overlayd.errors import OverlaydError
from overlayd.text import suggest

Checked = TypeVar("Checked", bound=BaseModel)
Schema = Mapping[str, Any]

_SHOWN_LETTERS = 40
_KINDS = {
    "array": "a list",
    "boolean": "true or false",
    "integer": "a whole number",
    "number": "a number",
    "object": "an object",
    "string": "a text",
}


class DocumentError(OverlaydError, ValueError):
    """A document does not fit its model. The message names the place."""


class Document(BaseModel):
    """A JSON object. A key that is not known is a mistake, and no value is converted to another type."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True)


def validate(model: type[Checked], content: Any) -> Checked:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        mistakes = error.errors(include_url=False)
        # A misspelt key is also a missing one, and the spelling is what has to be mended.
        first = next((each for each in mistakes if each["type"] == "extra_forbidden"), mistakes[0])
        raise DocumentError(_explain(first, model.model_json_schema())) from None


def shown(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _SHOWN_LETTERS else f"{text[:_SHOWN_LETTERS]}..."


def _explain(mistake: Mapping[str, Any], root: Schema) -> str:
    steps, kind = mistake["loc"], mistake["type"]
    about_a_key = kind in ("missing", "extra_forbidden")
    place, schema = _follow(steps[:-1] if about_a_key else steps, root)
    if kind == "value_error":
        cause = str(mistake["ctx"]["error"])
    elif kind == "extra_forbidden":
        cause = f"unknown key {shown(steps[-1])}{suggest(steps[-1], schema['properties'], shown)}"
    elif kind == "missing" and isinstance(steps[-1], str):
        cause = f"{shown(steps[-1])} is missing"
    else:
        cause = f"expected {_expected(schema)}, not {shown(mistake['input'])}"
    return f"{place or 'the top level'}: {cause}"


def _follow(steps: tuple[int | str, ...], root: Schema) -> tuple[str, Schema]:
    """The place as a JavaScript expression, and the part of the schema that describes it."""
    place, schema = "", _resolved(root, root)
    for step in steps:
        if isinstance(step, int):
            place, schema = f"{place}[{step}]", schema.get("items") or schema["prefixItems"][step]
        elif "properties" in schema:
            place, schema = f"{place}.{step}".removeprefix("."), schema["properties"][step]
        else:
            place, schema = f"{place}[{shown(step)}]", schema["additionalProperties"]
        schema = _resolved(schema, root)
    return place, schema


def _resolved(schema: Schema, root: Schema) -> Schema:
    schema = schema.get("anyOf", [schema])[0]  # the other choice is null
    resolved: Schema = root["$defs"][schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    return resolved


def _expected(schema: Schema) -> str:
    if "enum" in schema:
        return f"one of {', '.join(map(shown, schema['enum']))}"
    if "prefixItems" in schema:
        return f"[{', '.join(item['title'] for item in schema['prefixItems'])}]"
    kind = _KINDS[schema["type"]] if isinstance(schema["type"], str) else f"a {schema['title']}"
    if "required" in schema:
        return f"{kind} with {', '.join(map(shown, schema['required']))}"
    for least, most, unit in (("minimum", "maximum", ""), ("minItems", "maxItems", " items")):
        if least in schema:
            of = "from" if most in schema and not unit else "of"
            end = f"to {schema[most]:.0f}" if most in schema else "or more"
            return f"{kind} {of} {schema[least]:.0f} {end}{unit}"
    return kind
