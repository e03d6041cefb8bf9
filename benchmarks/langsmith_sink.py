"""The tests' loopback LangSmith, except that it accepts runs unread: the real one parses them on
machines of its own. Prints the variables that point at it."""

import json
import threading

from tests.langsmith_server import LangSmithServer
from tests.mirrors.loopback import route


class Sink(LangSmithServer):
    @route("POST /runs/multipart")
    def _ingest_multipart(self, request):
        return {}


if __name__ == "__main__":
    with Sink() as sink:
        print(json.dumps(sink.env), flush=True)
        threading.Event().wait()
