"""One run against a real LangSmith, for people who have a key. See docs/langsmith.md."""

import os
import time
from uuid import uuid4

import pytest

KEY = os.environ.get("EVALFLEET_LIVE_LANGSMITH_KEY")
ENDPOINT = os.environ.get("EVALFLEET_LIVE_LANGSMITH_ENDPOINT", "https://api.smith.langchain.com")


@pytest.mark.skipif(not KEY, reason="EVALFLEET_LIVE_LANGSMITH_KEY is not set")
def test_a_run_and_new_scores_read_back_from_the_service(project):
    from langsmith import Client

    def verify():
        for _ in range(12):  # writes may take minutes to become readable
            result = project.run("sync", "--verify", code=None)
            if result.returncode == 0:
                break
            time.sleep(10)
        assert "3 rows read back as stored" in result.stderr
        assert "other run" not in result.stderr

    name = f"evalfleet-test-{uuid4().hex[:8]}"
    project.env |= {"LANGSMITH_ENDPOINT": ENDPOINT, "LANGSMITH_API_KEY": KEY}
    project.dataset(3, f"{name}.jsonl")
    project.write("checks.py", "def mark(output): return 0.25")
    project.job(dataset=f"{name}.jsonl", langsmith=True, scorers=["checks.py:mark"])
    client = Client(ENDPOINT, api_key=KEY, auto_batch_tracing=False)
    try:
        project.run("run")
        verify()
        project.write("checks.py", "def mark(output): return 0.75")
        project.run("resume")
        verify()
        runs = [answer["attempt_id"] for answer in project.records("answer")]
        assert [feedback.score for feedback in client.list_feedback(run_ids=runs)] == [0.75] * 3
    finally:
        client.delete_project(project_id=project.tracked()["models"]["lab/a"]["experiment_id"])
        client.delete_dataset(dataset_name=name)
