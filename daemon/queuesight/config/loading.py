"""From a file to a valid configuration, or to one message that names the file, the line and the key."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from queuesight.common.errors import InputError, SettingError, quoted, unknown
from queuesight.config.document import Document, KeyPath, parse, read_text
from queuesight.config.schema import Config

_EXPECTED = {
    "greater_than": "must be more than {gt:g}, not {input}",
    "greater_than_equal": "must be at least {ge:g}, not {input}",
    "less_than_equal": "must be at most {le:g}, not {input}",
    "float_parsing": "must be a plain number with a decimal point, not {input}",
    "finite_number": "must be a finite number, not {input}",
    "int_parsing": "must be a whole number, not {input}",
    "too_short": "needs at least {min_length}",
    "string_pattern_mismatch": "{input} is not valid here",
    "pattern_regex": "{input} is not a regular expression",
    "missing": "this key is required",
    "union_tag_not_found": "needs a `type`: prometheus or mqtt",
    "string_type": "must be text; quote it if it starts with a bracket",
    "tuple_type": "must be a list, such as [a, b]",
    **dict.fromkeys(("float_type", "int_type"), "must be a number"),
    **dict.fromkeys(("dict_type", "model_type", "model_attributes_type"), "must be a mapping of `key: value` lines"),
}


def load_config(path: Path, schema: type[Config] = Config) -> Config:
    return parse_config(read_text(path), path, schema)


def parse_config(text: str, path: Path, schema: type[Config] = Config) -> Config:
    return _validated(parse(text, str(path)), path.parent, schema)


def config_from(data: Mapping[str, Any]) -> Config:
    return _validated(Document("the configuration", dict(data), {}), Path(), Config)


def _validated(document: Document, folder: Path, schema: type[Config]) -> Config:
    data = document.data
    if isinstance(data, dict):  # as in Compose files, top-level keys that start with x- only hold anchors
        data = {key: value for key, value in data.items() if not key.startswith("x-")}
    try:
        return schema.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise _explain(document, error.errors()[0]) from None


def _explain(document: Document, error: ErrorDetails) -> InputError:
    path: KeyPath = tuple(part for part in error["loc"] if part != "[key]")
    if path[:1] == ("sources",):
        path = path[:2] + path[3:]  # pydantic puts the source's type in the path
    context: dict[str, Any] = error.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, SettingError):
        path += cause.path
    if cause is not None:
        message = str(cause)
    elif error["type"] in ("literal_error", "union_tag_invalid"):
        choices = (context.get("expected") or context["expected_tags"]).split("'")[1::2]
        path += ("type",) * ("tag" in context)
        message = unknown("value", str(context.get("tag", error["input"])), choices)
    elif error["type"] == "too_long":  # pydantic stops counting at the limit
        message = f"has {len(error['input']):,} items, and the limit is {context['max_length']:,}"
    elif error["type"] in _EXPECTED:
        message = _EXPECTED[error["type"]].format(input=quoted(error["input"]), **context)
    else:
        message = error["msg"]
    return document.error(path, message)
