"""A store in Redis: each stream is a list, and a record's position is its index.

    evalfleet.run(store=RedisStore("redis://localhost:6379"))

To use it from job files, install it with this entry point, and write store = "redis://...":

    [project.entry-points."evalfleet.stores"]
    redis = "redis_store:RedisStore"

Run Redis with `appendonly yes`, whose default is to sync each second.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice

import redis

_PAGE = 100
_connect = cache(redis.Redis.from_url)


class RedisStore:
    def __init__(self, url: str) -> None:
        self.url = url  # and no connection, so that it can be pickled for the workers

    def executions(self) -> list[str]:
        return sorted({execution_id for execution_id, _ in self._keys("*")})

    def streams(self, execution_id: str) -> list[str]:
        return sorted(name for _, name in self._keys(execution_id))

    def _keys(self, execution_id: str) -> Iterator[list[str]]:
        keys = _connect(self.url).scan_iter(f"evalfleet:{execution_id}:*")
        return (key.decode().split(":")[1:] for key in set(keys))

    def open(self, execution_id: str, name: str) -> "RedisStream":
        return RedisStream(_connect(self.url), f"evalfleet:{execution_id}:{name}")


class RedisStream:
    def __init__(self, client: redis.Redis, key: str) -> None:
        self.client = client
        self.key = key

    def scan(self, after: int | None = None) -> Iterator[tuple[int, bytes]]:
        position = 0 if after is None else after + 1
        while page := self.client.lrange(self.key, position, position + _PAGE - 1):
            yield from enumerate(page, position)
            position += len(page)

    def fetch(self, position: int) -> bytes | None:
        return self.client.lindex(self.key, position)

    def append(self, record: bytes) -> int:
        return self.client.rpush(self.key, record) - 1

    def replace(self, records: Iterable[bytes]) -> None:
        draft, records = f"draft-{self.key}", iter(records)
        self.client.delete(draft)
        while page := list(islice(records, _PAGE)):
            self.client.rpush(draft, *page)
        if self.client.exists(draft):
            self.client.rename(draft, self.key)
        else:
            self.client.delete(self.key)

    def locate(self, position: int) -> str:
        return f"The Redis list {self.key}, index {position}"

    def sync(self) -> None:
        """Redis syncs on its own schedule."""

    def close(self) -> None:
        """The connection is shared."""
