"""What a message means: whose it is, what it holds, and whether it has come before."""

import hashlib
from collections import OrderedDict
from collections.abc import Mapping

from queuesight.common.errors import InputError, unknown
from queuesight.common.window import Request, Window
from queuesight.sources.cells import Locale
from queuesight.sources.mqtt.connection import Message
from queuesight.sources.records import Schema, parse_json, parse_record, records_in
from queuesight.sources.sink import Labels

REMEMBERED = 20_000  # messages


def route(topic: str, schemas: Mapping[str, Schema]) -> tuple[str, Labels]:
    """The last level names the service. For a fleet, the levels after its name are a member's labels."""
    levels = topic.split("/")
    for count in reversed(range(len(levels))):  # a member's last label may be another service's name
        service = levels[-1 - count]
        if service in schemas and len(schemas[service].each) == count:
            return service, tuple(levels[len(levels) - count :])
    # If no fleet is named and there is only one, the last levels are its labels.
    fleets = [name for name, schema in schemas.items() if schema.each]
    if len(fleets) == 1 and fleets[0] not in levels[1:] and len(levels) > len(schemas[fleets[0]].each):
        return fleets[0], tuple(levels[-len(schemas[fleets[0]].each) :])
    raise InputError(unknown("service", levels[-1], schemas))


def parse_payload(payload: bytes, schema: Schema) -> tuple[list[Window | Request], list[str], list[str]]:
    """What it holds; the problem with each object that was bad; and the keys that were passed over."""
    parsed, problems = [], []
    skipped: dict[str, None] = {}
    try:
        records = records_in(parse_json(payload), schema)
    except InputError as error:
        return [], [str(error)], []
    for record in records:
        try:
            item = parse_record(record, schema, Locale(), skipped.setdefault)
            if (
                isinstance(item, Window)
                and not item.values
                and isinstance(record, dict)
                and len(record) > 1
                and any(map(skipped.__contains__, record))
            ):
                raise InputError("no key is a signal of the model")
            parsed += [item] if item else []
        except InputError as error:
            problems.append(str(error))
    return parsed, problems[:100], list(skipped)[:20]


class Deliveries:
    """Equal payloads may be distinct requests. Only the broker knows of a redelivery, and flags it."""

    def __init__(self) -> None:
        self._packets: OrderedDict[tuple[bytes, int | None], None] = OrderedDict()

    def is_repeat(self, message: Message) -> bool:
        digest = hashlib.blake2b(message.topic.encode() + message.payload, digest_size=12).digest()
        # A retained message comes again with each subscription, in a new packet.
        as_packet, as_retained = (digest, message.packet), (digest, None)
        repeat = (message.again and as_packet in self._packets) or (message.retained and as_retained in self._packets)
        self._packets |= {as_packet: None, as_retained: None}
        while len(self._packets) > 2 * REMEMBERED:
            self._packets.popitem(last=False)
        return repeat
