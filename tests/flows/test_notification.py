import logging

import pytest

from tests.flows.runs import make_film


def test_a_run_says_how_it_ended_and_keeps_the_url_to_itself(command, inbox, tmp_path, caplog):
    make_film(tmp_path / "in/a.mkv", frames=4)
    (tmp_path / "in/bad.mov").write_bytes(b"no film")
    caplog.set_level(logging.DEBUG)
    options = "--preset", "copy", "--notify", inbox.url, "--json", "--verbose"
    ended = command("restore", tmp_path / "in", "-o", tmp_path / "out", *options)
    (message,) = inbox.messages
    headline, dest, fault = message["message"].splitlines()
    assert (ended.returncode, message["type"], headline) == (1, "failure", "2 films: 1 restored, 1 failed.")
    assert str(tmp_path / "out") in dest
    assert fault.startswith("bad.mkv: ")
    written = [path.read_text(errors="replace") for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert not any(inbox.secret in text for text in (ended.stdout, ended.stderr, caplog.text, *written))


@pytest.mark.parametrize(
    ("arguments", "status", "kind", "said"),
    [
        ("restore FILM --until 2001-01-01T07:00", 3, "warning", "1 left for later"),
        ("restore absent", 2, "failure", "no such file"),
        ("enhance absent --denoise", 2, "failure", "no such file"),
        ("watch EMPTY --once", 0, "success", "No films."),
    ],
)
def test_every_ending_is_sent(command, inbox, film, tmp_path, monkeypatch, arguments, status, kind, said):
    monkeypatch.setenv("REELWRIGHT_NOTIFY", inbox.url)
    (empty := tmp_path / "empty").mkdir()
    words = [{"FILM": film, "EMPTY": empty}.get(word, word) for word in arguments.split()]
    assert command(*words, "-o", tmp_path / "out").returncode == status
    assert [(message["type"], said in message["message"]) for message in inbox.messages] == [(kind, True)]


def test_a_refused_message_is_a_warning_and_a_wrong_url_an_error(command, inbox, film, tmp_path, caplog):
    inbox.status, arguments = 403, ("restore", film, "-o", tmp_path / "out", "--until", "2001-01-01T07:00", "--notify")
    caplog.set_level(logging.DEBUG)
    refused, wrong = command(*arguments, inbox.url), command(*arguments, f"nothing://{inbox.secret}")
    assert (refused.returncode, wrong.returncode) == (3, 2)
    assert "could not be sent" in refused.stderr
    assert "Apprise URL" in wrong.stderr
    assert inbox.secret not in refused.stderr + wrong.stderr + caplog.text
