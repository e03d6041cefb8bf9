"""The floor: the same requests from one process, with nothing stored."""

import asyncio
import json
import sys
from pathlib import Path

import aiohttp
import uvloop

url, concurrency, *models = sys.argv[1:]
rows = [json.loads(line) for line in Path("data.jsonl").read_text(encoding="utf-8").splitlines()]


async def ask_all(session: aiohttp.ClientSession, model: str, queue) -> int:
    right = 0
    for row in queue:
        body = {"model": model, "messages": [{"role": "user", "content": row["question"]}]}
        async with session.post(f"{url}/chat/completions", json=body) as response:
            reply = await response.json()
        right += reply["choices"][0]["message"]["content"] == row["answer"]
    return right


async def main() -> None:
    queues = {model: iter(rows) for model in models}
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        slots = (
            ask_all(session, *item) for item in queues.items() for _ in range(int(concurrency))
        )
        assert sum(await asyncio.gather(*slots)) == len(rows) * len(models)


uvloop.run(main())
