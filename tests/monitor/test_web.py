"""The page of a real monitor process, in a real browser."""

import contextlib
import itertools
import re
import signal
import socket
import subprocess
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
import requests
from playwright.sync_api import expect

from doa_torch import Reading, load_model
from doa_torch.web.board import Board
from doa_torch.web.server import serving
from tests.support import DOA_TORCH, edf_bytes, patient, wait_for

HOSTILE = '=1+1 <img src=x onerror="alert(1)">'


@pytest.fixture
def board():
    return Board(HOSTILE, load_model().output, 100, None, [])


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    problems = []
    for event in ("pageerror", "dialog"):
        page.on(event, lambda found: problems.append(found))
    page.on(
        "request",
        lambda found: found.url.startswith(("http://127.0.0.1", "data:")) or problems.append(found.url),
    )
    page.add_init_script(
        """const start = OscillatorNode.prototype.start;
        window.tones = [];
        OscillatorNode.prototype.start = function (at) { tones.push(this.frequency.value); start.call(this, at); };"""
    )
    yield page
    page.close()
    assert not problems


def second(board, index=45.0, alarm=0, technical_alarm=0, uncertain=0):
    reading = Reading(board.n_samples / 100 + 1, index, 0.1, "ok", alarm)
    reading.technical_alarm = technical_alarm
    reading.uncertain = uncertain
    board.post(40 * np.sin(2 * np.pi * 10.5 * np.arange(100) / 100 + np.pi * board.n_rows), [reading])


def feed_until(board, condition, **state):
    wait_for(lambda: second(board, **state) or condition(), 20)


@pytest.fixture
def state(board):
    """What a new viewer gets after six seconds."""
    for _ in range(6):
        second(board)
    return board.state("", 0)


def test_a_row_holds_the_spectrum(state):
    assert np.argmax([ord(shade) for shade in state["rows"][-1]["spectrum"]]) == 10


def test_the_trace_is_in_microvolts(state):
    assert max(state["trace"][-400:]) == pytest.approx(40, abs=2)


def test_a_viewer_gets_only_the_rows_that_it_lacks(board, state):
    assert [row["time_s"] for row in board.state(state["about"]["run"], 4)["rows"]] == [5, 6]


def test_history_is_bounded(board):
    board.post(np.zeros(800_000), [Reading(1.0 + n, 50, 0, "ok", 0) for n in range(8000)])
    assert len(board.state("another run", 7000)["rows"]) == 7200


@pytest.fixture
def ask(board):
    """Sends a request to the board's server."""
    with serving(board, "127.0.0.1", 0) as address, requests.Session() as client:
        client.trust_env = False
        yield lambda method, route, **options: client.request(method, f"{address}{route}", **options)


@pytest.mark.parametrize(
    "headers",
    [{"Origin": "http://other.example"}, {"Host": "other.example"}, {"Sec-Fetch-Site": "same-site"}],
    ids=str,
)
def test_other_sites_are_refused(board, ask, headers):
    assert ask("POST", "events", json={"text": "x"}, headers=headers).status_code == 403
    assert ask("GET", "state", headers=headers).status_code == 403
    assert not board.events


def test_an_event_must_be_sent_as_json(board, ask):
    assert ask("POST", "events", data='{"text": "x"}').status_code == 400
    assert not board.events


@pytest.mark.parametrize("body", [[], {"text": 1}, {"text": " "}, {"text": "x" * 201}])
def test_an_event_needs_a_short_text(board, ask, body):
    assert ask("POST", "events", json=body).status_code == 400
    assert not board.events


def test_an_event_becomes_one_line(board, ask):
    assert ask("POST", "events", json={"text": "a\r\nb"}).ok
    assert board.take_events() == [(0, "a b")]


def test_a_taken_port_is_named(cli, tmp_path):
    (tmp_path / "a.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 125, patient()[0].data[0, :2500], 400)]))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cli("monitor --replay a.edf --web --out log.csv --port", taken.getsockname()[1]).fails_with("--port")
    assert not (tmp_path / "log.csv").exists()


@pytest.mark.slow
def test_a_frozen_page_never_looks_live_and_recovers(board, page):
    number = page.locator("#index")
    lost = page.locator("#lost")
    with serving(board, "127.0.0.1", 0) as address:
        page.goto(address)
        expect(lost).to_have_text("Waiting for EEG")
        feed_until(board, lambda: number.inner_text() == "45")
        assert page.inner_text("#title") == HOSTILE
        assert "not a medical device" in page.inner_text("body")
        expect(lost).to_contain_text("SIGNAL LOST")
        expect(number).to_have_text("--")
        feed_until(board, lambda: number.inner_text() == "52", index=52.0)
    expect(lost).to_contain_text("CONNECTION LOST")
    expect(number).to_have_text("--")
    other = Board("the next patient", board.output, 100, None, [])
    with serving(other, "127.0.0.1", int(address.split(":")[-1][:-1])):
        feed_until(other, lambda: number.inner_text() == "33", index=33.0)
        assert page.inner_text("#title") == "the next patient"
        assert lost.is_hidden()
        for width, height in ((1280, 720), (820, 1180), (375, 700)):
            page.set_viewport_size({"width": width, "height": height})
            assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.slow
def test_alarms_differ_sound_and_can_be_silenced(board, page):
    with serving(board, "127.0.0.1", 0) as address:
        page.goto(address)
        feed_until(board, page.locator("#calm").is_visible)
        if "on" in page.inner_text("#sound").split():
            page.click("#sound")
        feed_until(board, lambda: page.evaluate("tones.includes(440)"), technical_alarm=1)
        assert "TECHNICAL" in page.inner_text("#technical")
        assert page.locator("#alarm").is_hidden()
        page.click("#silence")
        feed_until(board, lambda: "Silenced" in page.inner_text("#silence"), technical_alarm=1)
        # A new one sounds.
        feed_until(board, lambda: page.evaluate("tones.includes(960)"), technical_alarm=1, alarm=1)
        assert "WAKING" in page.inner_text("#alarm")
        assert page.locator("#calm").is_hidden()


@pytest.mark.slow
def test_a_replay_is_served_and_logged_with_its_events(tmp_path, page):
    (path := tmp_path / "a.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 125, patient()[0].data[0], 400)]))
    words = [
        "monitor",
        "--replay",
        path,
        "--speed",
        "5",
        "--web",
        "--port",
        "0",
        "--out",
        tmp_path / "log.csv",
    ]
    with subprocess.Popen([*DOA_TORCH, *words], stdout=subprocess.PIPE, text=True) as monitor:
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(monitor.terminate)
            cleanup.callback(monitor.send_signal, signal.SIGCONT)
            address = monitor.stdout.readline().split()[-1]
            assert address.startswith("http://127.0.0.1:")
            stalled = cleanup.enter_context(
                socket.create_connection(("127.0.0.1", int(address.split(":")[-1][:-1])))
            )
            stalled.sendall(b"GET /state HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)
            page.goto(address)
            wait_for(lambda: page.inner_text("#index").isdigit())
            page.fill("#event", HOSTILE)
            page.press("#event", "Enter")
            expect(page.locator("#events")).to_contain_text(HOSTILE)
            page.reload()
            expect(page.locator("#events")).to_contain_text(HOSTILE)
            monitor.send_signal(signal.SIGSTOP)
            expect(page.locator("#lost")).to_contain_text("CONNECTION LOST")
        assert monitor.wait(30) == 0
    log = pd.read_csv(tmp_path / "log.csv")
    assert log.event.dropna().tolist() == [f"'{HOSTILE}"]
    index = log.dropna(subset="quality")["index"]
    np.testing.assert_allclose(index, load_model().predict(path)["index"][: len(index)].round(2))


PHONES = [(320, 568), (375, 667), (844, 390)]
WHOLE_WORDS = """(banner) => {
    const text = banner.firstChild;
    return [...text.data.matchAll(/\\w+/g)].every((word) => {
        const range = new Range();
        range.setStart(text, word.index);
        range.setEnd(text, word.index + word[0].length);
        return range.getClientRects().length === 1;
    }) && banner.scrollWidth <= banner.clientWidth;
}"""


@pytest.fixture
def address(board):
    with serving(board, "127.0.0.1", 0) as address:
        yield address


def mark(page, text):
    page.fill("#event", text)
    page.click("#mark")
    expect(page.locator("#events")).to_contain_text(text)


def test_a_double_click_marks_one_event(board, address, page):
    page.goto(address)
    page.fill("#event", "bolus")
    page.evaluate("() => [1, 2].forEach(() => document.getElementById('mark').click())")
    expect(page.locator("#event")).to_have_value("")
    mark(page, "incision")
    assert [text for _, text in board.take_events()] == ["bolus", "incision"]


def test_the_same_words_can_be_marked_again(board, address, page):
    page.goto(address)
    for count in (1, 2):
        mark(page, "bolus")
        expect(page.locator("#events li")).to_have_count(count)


def test_an_empty_field_marks_nothing(board, address, page):
    page.goto(address)
    page.fill("#event", "  ")
    page.click("#mark")
    mark(page, "incision")
    assert [text for _, text in board.take_events()] == ["incision"]


def test_every_event_is_listed_and_a_mistake_can_be_struck_out(board, address, page):
    for number in range(12):
        second(board)
        board.mark(f"bolus {number}")
    board.take_events()
    page.goto(address)
    expect(page.locator("#events li")).to_have_count(12)
    page.get_by_label("Strike out 0:00:01 bolus 0").click()
    expect(page.locator("#events .struck span")).to_have_text("0:00:01 bolus 0")
    assert board.take_events() == [(1, "struck out: bolus 0")]


@pytest.mark.slow
def test_an_event_that_was_not_marked_keeps_its_text_and_the_list(board, page):
    with serving(board, "127.0.0.1", 0) as address:
        page.goto(address)
        mark(page, "bolus")
    page.fill("#event", "incision")
    page.click("#mark")
    expect(page.locator("#refusal")).to_contain_text("may not be marked")
    expect(page.get_by_text("bolus")).to_be_visible()
    with serving(board, "127.0.0.1", urlsplit(address).port):
        page.click("#mark")
        expect(page.locator("#events li")).to_have_count(2)
        expect(page.locator("#refusal")).to_be_hidden()


@pytest.mark.slow
@pytest.mark.parametrize(("width", "height"), PHONES)
def test_a_phone_at_the_event_field_still_shows_the_index_and_three_banners(
    board, address, page, width, height
):
    page.set_viewport_size({"width": width, "height": height})
    second(board, alarm=1, technical_alarm=1)
    page.goto(address)
    expect(page.locator("#lost")).to_contain_text("SIGNAL LOST")
    page.evaluate("scrollTo(0, document.body.scrollHeight)")
    assert page.evaluate("scrollY > 0 && document.documentElement.scrollWidth <= innerWidth")
    for name in ("#index", "#lost", "#alarm", "#technical", "#event"):
        expect(page.locator(name)).to_be_in_viewport(ratio=1)
    page.click("#event", trial=True)  # nothing covers it
    assert all(page.locator(name).evaluate(WHOLE_WORDS) for name in ("#lost", "#alarm", "#technical"))


def test_the_page_fits_a_window_that_has_grown(board, address, page):
    second(board)
    page.set_viewport_size({"width": 960, "height": 900})
    page.goto(address)
    for width in (960, 1920, 1000):
        page.set_viewport_size({"width": width, "height": 900})
        wait_for(lambda: page.locator("#trace").evaluate("(chart) => chart.width === chart.clientWidth"), 20)
        assert page.evaluate("document.documentElement.scrollHeight") == 900


def test_two_taps_strike_out_one_event_and_undo_restores_it(board, address, page):
    for text in ("bolus", "incision"):
        board.mark(text)
    board.take_events()
    page.goto(address)
    button = page.locator("#events button").first
    button.focus()
    # The second tap comes as soon as the list has changed.
    button.evaluate(
        """(it) => {
        const watch = new MutationObserver(() => [watch.disconnect(), it.click()]);
        watch.observe(it, { childList: true });
        it.click();
    }"""
    )
    expect(button).to_have_text("Undo")
    page.wait_for_timeout(800)
    expect(button).to_be_focused()
    assert board.take_events() == [(0, "struck out: incision")]
    button.click()
    expect(page.locator("#events .struck")).to_have_count(0)
    assert board.take_events() == [(0, "restored: incision")]


def test_a_double_click_silences(board, address, page):
    second(board, alarm=1)
    page.goto(address)
    page.dblclick("#silence")
    feed_until(board, lambda: "Silenced" in page.inner_text("#silence"), alarm=1)


def test_a_mark_whose_answer_is_lost_is_shown_as_marked(board, address, page):
    page.route("**/events", lambda route: (route.fetch(), route.abort()))
    page.goto(address)
    mark(page, "bolus")
    expect(page.locator("#event")).to_have_value("")
    expect(page.locator("#refusal")).to_be_hidden()


def test_labels_on_the_trend_are_whole_and_apart(board, address, page):
    page.add_init_script(
        """const fill = CanvasRenderingContext2D.prototype.fillText;
        window.labels = {};
        CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
            if (text.startsWith("bolus")) labels[text] = [x, x + this.measureText(text).width, y];
            fill.call(this, text, x, y);
        };"""
    )
    texts = [f"bolus of phenylephrine {dose}00 mcg" for dose in range(1, 6)]
    for text in texts:
        second(board)
        board.mark(text)
    page.goto(address)
    wait_for(lambda: page.evaluate("Object.keys(labels).length"), 20)
    labels = page.evaluate("labels")
    assert sorted(labels) == texts
    for (start, end, y), (other_start, other_end, other_y) in itertools.combinations(labels.values(), 2):
        assert abs(y - other_y) >= 13 or end < other_start or other_end < start


def test_a_technical_alarm_does_not_hide_that_the_waking_alarm_is_not_armed(board, address, page):
    page.goto(address)
    feed_until(board, page.locator("#technical").is_visible, technical_alarm=1)
    expect(page.locator("#calm")).to_have_text(re.compile("^The waking alarm is not armed"))


YELLOW_IN_THE_TREND = """() => {
  const { data } = trend.getContext("2d").getImageData(0, 0, trend.width, trend.height);
  return data.some((red, at) => at % 4 === 0 && red > 170 && data[at + 1] > 200 && data[at + 2] < 130);
}"""


@pytest.mark.parametrize("width", [1280, 375])
def test_an_uncertain_index_is_named_and_stays_in_the_trend(board, page, width):
    board.about["gives_uncertain"] = True
    page.set_viewport_size({"width": width, "height": 700})
    with serving(board, "127.0.0.1", 0) as address:
        page.goto(address)
        page.select_option("#span", "300")
        feed_until(board, page.locator("#calm").is_visible)
        room = page.locator("#reading").bounding_box()
        assert not page.inner_text("#uncertain") and not page.evaluate(YELLOW_IN_THE_TREND)
        feed_until(board, lambda: page.inner_text("#uncertain") == "UNCERTAIN: may be awake", uncertain=1)
        assert page.locator("#reading").bounding_box() == room
        feed_until(board, lambda: "asleep" in page.inner_text("#uncertain"), index=70.0, uncertain=1)
        assert page.locator("#reading").bounding_box() == room
        feed_until(board, lambda: not page.inner_text("#uncertain"))
        assert page.evaluate(YELLOW_IN_THE_TREND)


def test_burst_suppression_is_named(board, address, page):
    reading = Reading(1.0, 20.0, 0.0, "ok", 0)
    reading.sr = 0.5
    page.goto(address)
    wait_for(lambda: board.post(np.ones(100), [reading]) or page.locator("#suppression").is_visible(), 20)


def test_a_monitor_that_is_stopped_does_not_look_like_a_crash(board, page):
    with serving(board, "127.0.0.1", 0) as address:
        page.goto(address)
        feed_until(board, page.locator("#calm").is_visible)
        board.take_events(last=True)
    expect(page.locator("#lost")).to_contain_text("was stopped")
    expect(page.locator("#trend")).to_have_css("opacity", "1")


@pytest.mark.parametrize(("width", "height"), [(960, 520), (1280, 620), (375, 667)])
def test_the_alarm_and_silence_stay_in_view(board, address, page, width, height):
    page.set_viewport_size({"width": width, "height": height})
    for number in range(12):
        board.mark(f"bolus {number}")
    second(board, alarm=1)
    page.goto(address)
    expect(page.locator("#events li")).to_have_count(12)
    page.evaluate("scrollTo(0, document.body.scrollHeight)")
    for name in ("#alarm", "#silence"):
        expect(page.locator(name)).to_be_in_viewport(ratio=1)


def posting(body, *headers):
    head = [b"POST /events HTTP/1.1", b"Host: 127.0.0.1", b"Content-Type: application/json", *headers]
    return b"\r\n".join([*head, b"Content-Length: %d" % len(body), b"", body])


@pytest.mark.parametrize(
    "request_bytes",
    [
        posting(b'{"text": "x"}', b"Cookie: a=" + b"x" * 20_000),
        posting(b"[" * 4000),
        posting(b'{"text": "x"}', b"Content-Encoding: gzip"),
        b"\x16\x03\x01\x02\x00 a browser that was given https\r\n\r\n",
    ],
    ids=["long_cookie", "nested", "wrong_encoding", "https"],
)
def test_a_broken_request_gets_a_quiet_4xx(board, caplog, request_bytes):
    with (
        serving(board, "127.0.0.1", 0) as address,
        socket.create_connection(("127.0.0.1", urlsplit(address).port), 20) as client,
    ):
        client.sendall(request_bytes)
        assert client.recv(100).split()[1].startswith(b"4")
    assert not caplog.records
    assert not board.events


def test_an_aborted_post_is_quiet(board, caplog):
    with serving(board, "127.0.0.1", 0) as address, requests.Session() as client:
        client.trust_env = False
        with socket.create_connection(("127.0.0.1", urlsplit(address).port), 20) as aborted:
            aborted.sendall(posting(b'{"text": "x"}')[:-4])
            client.get(f"{address}state")
        assert client.get(f"{address}state").ok
    assert not caplog.records
    assert not board.events


@pytest.mark.parametrize(
    ("last_cell", "options", "cause"),
    [("bolus", "--speed 0", "marked events"), ("", "--speed -1", "--speed")],
)
def test_a_refused_command_leaves_an_earlier_log_as_it_was(cli, tmp_path, last_cell, options, cause):
    (tmp_path / "a.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 125, patient()[0].data[0, :2500], 400)]))
    earlier = f"time_s,index,p_conscious,quality,alarm,technical_alarm,event\n1,45,0.1,ok,0,0,{last_cell}\n"
    (tmp_path / "log.csv").write_text(earlier)
    cli(f"monitor --replay a.edf --out log.csv {options}").fails_with(cause)
    assert (tmp_path / "log.csv").read_text() == earlier
