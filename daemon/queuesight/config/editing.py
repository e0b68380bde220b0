"""Put fitted values into a configuration's text, keeping its comments and layout."""

from collections.abc import Mapping
from pathlib import Path

import yaml

from queuesight.common.errors import InputError
from queuesight.config.document import Loader, read_text
from queuesight.config.loading import parse_config
from queuesight.model.network import DURATIONS, Network


def save_with_parameters(
    source: Path, target: Path, service: str, network: Network, values: Mapping[str, float]
) -> None:
    """`target` may be `source`; it is replaced whole or not at all."""
    text = read_text(source)
    for address, value in values.items():
        name, quantity, owner, _ = network.slots[address]
        path = ["services", service, "model"]
        if quantity == "background":
            path += ["processors", name, quantity]
        else:
            path += ["tasks", network.tasks[network.shape.task[owner]], "entries", name]
            path += address.removeprefix(f"{name}.").split(".", 1)
        written = f"{value * 1e3:.4g}ms" if quantity in DURATIONS and value < 1 else f"{value:.4g}"
        text = _set(text, path, written)
    parse_config(text, source)
    draft = target.with_name(f".{target.name}.tmp")
    try:
        draft.touch(mode=(target if target.exists() else source).stat().st_mode & 0o777 | 0o200)  # it may hold secrets
        draft.write_text(text, encoding="utf-8")
        draft.replace(target)
    except OSError as error:
        raise InputError(f"can't write {target}: {error.strerror}") from None


def _set(text: str, path: list[str], written: str) -> str:
    node = yaml.compose(text, Loader)
    assert node is not None
    for depth, key in enumerate(path):
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        found = next((pair for pair in pairs if pair[0].value == key), None)
        if found is None and depth == len(path) - 1:
            return _insert(text, node, f"{key}: {written}")
        if found is None or text[found[1].start_mark.index : found[1].start_mark.index + 1] == "&":
            raise InputError(f"can't write {'.'.join(path)}: it comes from a YAML anchor that other keys may share")
        node = found[1]
    return text[: node.start_mark.index] + written + text[node.end_mark.index :]


def _insert(text: str, node: yaml.Node, pair: str) -> str:
    if not isinstance(node, yaml.MappingNode) or not node.value:
        return f"{text[: node.start_mark.index].rstrip(' ')} {{{pair}}}{text[node.end_mark.index :]}"
    first = node.value[0][0].start_mark
    return text[: first.index] + pair + (", " if node.flow_style else "\n" + " " * first.column) + text[first.index :]
