"""pydantic-evals on the openai SDK's aiohttp transport, with all models at once and no display."""

import asyncio
import json
import sys
from pathlib import Path

from openai import AsyncOpenAI, DefaultAioHttpClient
from pydantic_evals import Case, Dataset
from pydantic_evals.evaluators import EqualsExpected

url, concurrency, *models = sys.argv[1:]
rows = [json.loads(line) for line in Path("data.jsonl").read_text(encoding="utf-8").splitlines()]
cases = [Case(name=r["id"], inputs=r["question"], expected_output=r["answer"]) for r in rows]
dataset = Dataset(name="bench", cases=cases, evaluators=[EqualsExpected()])


async def evaluate(model: str) -> None:
    async with AsyncOpenAI(base_url=url, api_key="none", http_client=DefaultAioHttpClient()) as ai:

        async def task(question: str) -> str:
            messages = [{"role": "user", "content": question}]
            reply = await ai.chat.completions.create(model=model, messages=messages)
            return reply.choices[0].message.content

        report = await dataset.evaluate(task, max_concurrency=int(concurrency), progress=False)
    assert len(report.cases) == len(rows) and report.averages().assertions == 1


async def main() -> None:
    await asyncio.gather(*map(evaluate, models))


asyncio.run(main())
