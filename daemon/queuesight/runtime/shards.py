"""Split the members among several daemons, by rendezvous hashing: going from N to N + 1 moves one in N + 1."""

import hashlib
import re
from dataclasses import dataclass
from functools import lru_cache

from queuesight.common.errors import InputError, quoted

MAX_SHARDS = 256


@dataclass(frozen=True)
class Shard:
    index: int = 0
    count: int = 1

    def owns(self, member: str) -> bool:
        return self.count == 1 or _owner(member, self.count) == self.index


@lru_cache(1 << 17)
def _owner(member: str, count: int) -> int:
    def score(index: int) -> bytes:
        return hashlib.blake2b(f"{index}/{member}".encode(), digest_size=8).digest()

    return max(range(count), key=score)


def parse_shard(text: str) -> Shard:
    """`I/N`, counting from 0. I may be a name that ends in the number, as the pods of a StatefulSet have."""
    match = re.fullmatch(r"(?:\S+-)?(\d{1,4})/(\d{1,4})", text)
    if not match or not int(match[1]) < int(match[2]) <= MAX_SHARDS:
        raise InputError(f"--shard takes I/N, with I from 0 to N − 1 and N up to {MAX_SHARDS}, not {quoted(text)}")
    return Shard(int(match[1]), int(match[2]))
