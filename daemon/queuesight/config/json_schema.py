"""The configuration's JSON Schema, for an editor. pydantic's has only what the written forms become."""

from typing import Any

from queuesight.config.schema import Config

DIALECT = "https://json-schema.org/draft/2020-12/schema"
_WITH_UNIT = r"^\s*[\d.]"  # a duration or a percentage
_SHORT_FORMS = ("Signal", "ReleaseSettings")  # a bare string may stand for these


def json_schema() -> dict[str, Any]:
    schema: dict[str, Any] = _as_written(Config.model_json_schema())
    for name, section in schema["$defs"].items():
        if section.get("type") == "object":
            section["type"] = ["object", "null", *["string"] * (name in _SHORT_FORMS)]
    schema["$defs"]["ModeSettings"]["properties"]["set"]["additionalProperties"] = {"type": ["string", "number"]}
    return {"$schema": DIALECT} | schema | {"title": "Queuesight", "patternProperties": {"^x-": {}}}


def _as_written(node: Any) -> Any:
    if isinstance(node, list):
        return [_as_written(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _as_written(value) for key, value in node.items() if key != "discriminator"}
    if "properties" in node and node.get("type") == "object":
        node["additionalProperties"] = False
    if node.get("type") == "number":
        return node | {"type": ["number", "string"], "pattern": _WITH_UNIT}
    return node
