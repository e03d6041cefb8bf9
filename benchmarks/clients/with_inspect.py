"""Inspect, with all models at once, no display, and its log written once at the end."""

import os
import sys

from inspect_ai import Task, eval
from inspect_ai.dataset import FieldSpec, json_dataset
from inspect_ai.scorer import match

url, concurrency, *models = sys.argv[1:]
os.environ.update(LAB_BASE_URL=url, LAB_API_KEY="none")
dataset = json_dataset("data.jsonl", FieldSpec(input="question", target="answer"))
logs = eval(
    Task(dataset=dataset, scorer=match("exact")),
    model=[f"openai-api/lab/{model}" for model in models],
    max_connections=int(concurrency),
    max_samples=int(concurrency),
    max_tasks=len(models),
    display="none",
    log_realtime=False,
    log_buffer=len(dataset),
)
assert [log.results.scores[0].metrics["accuracy"].value for log in logs] == [1] * len(models)
