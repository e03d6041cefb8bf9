"""The signed request."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from evalfleet.remote import service
from tests.mirrors.loopback import Refusal

ASK = ("run", "--dataset-name", "café", "--experiment-prefix", "exp", "--eval-type", "any kind")


@pytest.fixture(autouse=True)
def settings(lse, receiver, monkeypatch):
    monkeypatch.setenv("EVAL_API_ENDPOINT", receiver.endpoint)
    monkeypatch.setenv("EVAL_API_SECRET", receiver.secret)
    monkeypatch.setattr(service, "backoff", lambda failures: 0)


def keys(receiver):
    return [request.headers["Idempotency-Key"] for request in receiver.seen]


def test_the_exact_bytes_are_signed(lse, receiver, monkeypatch):
    monkeypatch.setenv("EVAL_API_ENDPOINT", f"{receiver.endpoint}?token=abc")
    result = lse(*ASK)
    (request,) = receiver.seen
    assert request.body == (
        b'{"dataset_name":"caf\\u00e9","eval_type":"any kind","experiment_prefix":"exp"}'
    )
    assert request.query == {"token": ["abc"]}
    assert result.stdout.splitlines() == [
        "Evaluation request sent to external API!",
        f"Endpoint: {receiver.endpoint}",
        "Dataset: café",
        "Experiment Prefix: exp",
        "Eval Type: any kind",
        "Status: Initiated",
    ]
    assert "Warning" not in result.stderr


def test_with_no_secret_the_plain_hash_is_sent_with_a_warning(lse, receiver, monkeypatch):
    monkeypatch.delenv("EVAL_API_SECRET")
    assert "Set EVAL_API_SECRET" in lse(*ASK, code=2).stderr
    receiver.secret = None
    assert "proves nothing about the sender" in lse(*ASK).stderr


def test_retries_share_a_key_that_the_next_command_does_not(lse, receiver):
    receiver.fail(status=None, times=1)
    receiver.fail(status=429, times=1)
    receiver.fail(status=503, times=1)
    lse(*ASK)
    lse(*ASK)
    *tries, later = keys(receiver)
    assert tries == [tries[0]] * 4
    assert later != tries[0]


def test_a_request_left_in_doubt_can_be_repeated(lse, receiver):
    receiver.fail(status=500)
    advice = lse(*ASK, code=1).stderr.split()[-2:]
    receiver.recover()
    lse(*ASK, *advice)
    assert set(keys(receiver)) == {advice[1]}


def test_a_refused_signature_is_not_tried_again(lse, receiver):
    receiver.secret = "another"
    assert "refused the signature: HTTP 401: Bad signature" in lse(*ASK, code=2).stderr
    assert len(receiver.seen) == 1


@pytest.mark.parametrize("secret", ["hunter", 'pä"ss/wörd'])
def test_errors_are_shown_without_the_secret(lse, receiver, monkeypatch, secret):
    monkeypatch.setenv("EVAL_API_SECRET", secret)
    receiver.secret = secret
    receiver.reply = {"note": secret}
    assert '{"note": "[key hidden]"}' in lse(*ASK).stderr
    receiver.reply = {"error": f"No dataset for {secret}"}
    assert "(HTTP 200): No dataset for [key hidden]" in lse(*ASK, code=2).stderr
    receiver.refusal = Refusal(422, f"Unknown type \x1b[2J{secret}")
    assert "HTTP 422: Unknown type \\x1b[2J[key hidden]" in lse(*ASK, code=2).stderr


@pytest.mark.parametrize("status", [302, 307])
def test_a_redirect_is_not_followed(lse, receiver, monkeypatch, status):
    class Redirect(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response_only(status)
            self.send_header("Location", receiver.endpoint)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Redirect) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        monkeypatch.setenv("EVAL_API_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        assert f"redirected to '{receiver.endpoint}'" in lse(*ASK, code=2).stderr
    assert receiver.seen == []


@pytest.mark.parametrize("form", ["", "{}", "ftp://{}", "http://me:hunter@{}", "http://{}x"])
def test_an_unusable_endpoint_is_refused_and_not_shown(lse, receiver, monkeypatch, form):
    monkeypatch.setenv("EVAL_API_ENDPOINT", form.format(receiver.url.removeprefix("http://")))
    message = lse(*ASK, code=2).stderr
    assert message.startswith("EVAL_API_ENDPOINT is not")
    assert "hunter" not in message


@pytest.mark.parametrize("option", ["--dataset-name", "--eval-type", "--idempotency-key"])
@pytest.mark.parametrize("value", ["", "a\nb"])
def test_a_bad_option_sends_nothing(lse, receiver, option, value):
    assert f"{option} must be" in lse(*ASK, option, value, code=2).stderr
    assert receiver.seen == []
