"""A scripted model on loopback, speaking the OpenAI and the Anthropic format."""

import asyncio
import inspect
import re
import threading
import time
from dataclasses import dataclass

from aiohttp import web


@dataclass
class Call:
    path: str
    headers: dict
    body: dict
    time: float
    number: int  # 1 for the first call that the server got
    nth: int  # 1 for the first call with this model and prompt

    @property
    def model(self):
        return self.body.get("model")

    @property
    def prompt(self):
        return self.body["messages"][-1]["content"]


RESET = object()
HANG = object()
TRICKLE = object()


def add(call):
    """The right answer to the `project` fixture's questions."""
    return str(sum(map(int, re.findall(r"\d+", call.prompt)[:2])))


def error(status, message="scripted", headers=None, **fields):
    body = {"error": {"message": message, **fields}}
    return web.json_response(body, status=status, headers=headers)


def completion(content, finish="stop", usage=None, **message):
    choice = {"message": {"role": "assistant", "content": content, **message}, "index": 0}
    return {
        "choices": [choice | {"finish_reason": finish}],
        "usage": usage or {"prompt_tokens": 10, "completion_tokens": 5},
    }


class ModelServer:
    """`script(call)`, sync or async, returns text, a JSON body, a response, or a marker above."""

    def __init__(self, ssl=None):
        self.script = add
        self.calls = []
        self.port = 0
        self._ssl = ssl
        self._seen = {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.up()

    @property
    def url(self):
        return f"{'https' if self._ssl else 'http'}://127.0.0.1:{self.port}/v1"

    def calls_to(self, model):
        return [call for call in self.calls if call.model == model]

    def up(self):
        self._run(self._listen())

    def down(self):
        """Stop listening, and drop the connections that are open."""
        self._run(self._runner.cleanup())

    def close(self):
        self.down()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _listen(self):
        app = web.Application(client_max_size=1 << 26)
        app.router.add_post("/{path:.*}", self._handle)
        self._runner = web.AppRunner(app, shutdown_timeout=0.01, handler_cancellation=True)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=self._ssl).start()
        self.port = self._runner.addresses[0][1]

    async def _handle(self, request):
        body = await request.json()
        key = (body.get("model"), str(body["messages"]))
        self._seen[key] = self._seen.get(key, 0) + 1
        call = Call(
            request.raw_path,
            {name.lower(): value for name, value in request.headers.items()},
            body,
            time.time(),
            len(self.calls) + 1,
            self._seen[key],
        )
        self.calls.append(call)
        reply = self.script(call)
        reply = await reply if inspect.isawaitable(reply) else reply
        if reply is RESET:
            request.transport.abort()
            return web.Response()
        if reply is HANG:
            await asyncio.Event().wait()
        if reply is TRICKLE:
            stream = web.StreamResponse()
            await stream.prepare(request)
            while True:
                await stream.write(b" ")
                await asyncio.sleep(0.05)
        if isinstance(reply, str) and request.path.endswith("/messages"):
            usage = {"input_tokens": 10, "output_tokens": 5}
            content = [{"type": "text", "text": reply}]
            reply = {"content": content, "stop_reason": "end_turn", "usage": usage}
        elif isinstance(reply, str):
            reply = completion(reply)
        return web.json_response(reply) if isinstance(reply, dict) else reply
