// Asks the server for news, and shows numbers only while they are known to be fresh.
import { clock, drawSpectra, drawTrace, drawTrend } from "./charts.js";
import { showEvents } from "./events.js";
import { Sound } from "./sound.js";
import { onPress } from "./taps.js";

const FRESH_MS = 2300; // so that a loss shows within 3 s, and a sender's blocks of 2 s are no loss
const TIMEOUT_MS = 10_000;
const RETRY_MS = 400;
const MAX_ROWS = 7200;
const IN_SUPPRESSION = 0.1; // the ratio from which studies commonly count it
const FORMATS = {
  bis: (value) => value.toFixed(0),
  sr: (value) => `${(100 * value).toFixed(0)} %`,
  sef95: (value) => `${value.toFixed(1)} Hz`,
  emg: (value) => `${Math.round(value)} dB`,
  p_conscious: (value) => value.toFixed(2),
};

const element = (id) => document.getElementById(id);
const sound = new Sound();
let about = null;
let state = null;
let rows = [];
let askedAt = Date.now(); // when the last answer was asked for: it cannot be older than that
let isConnected = true;
let drawn = "";
let events = [];

function write(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

function banner(id, isShown, text) {
  element(id).hidden = !isShown;
  if (text) write(id, text);
}

/** Why no number may be shown, if so. */
function whyStale() {
  const waitedMs = Date.now() - askedAt;
  if (state?.has_ended) return "The recording has ended, or the monitor was stopped. NOT LIVE";
  if (!isConnected || waitedMs > FRESH_MS || waitedMs < 0) return "CONNECTION LOST: not live. Reconnecting…";
  if (!state || state.age_s === null) return "Waiting for EEG";
  return 1000 * state.age_s + waitedMs > FRESH_MS ? "SIGNAL LOST: no EEG is coming" : "";
}

function showNumbers(row) {
  const text = row?.text ?? "--";
  const meaning = about?.meanings[row?.quality];
  write("index", text);
  write("quality", row ? `Signal quality: ${row.quality}${meaning ? ` (${meaning})` : ""}` : "");
  element("suppression").hidden = !(row?.sr > IN_SUPPRESSION);
  write("uncertain", row?.uncertain ? `UNCERTAIN: may be ${row.level >= 60 ? "asleep" : "awake"}` : "");
  element("index").classList.toggle("uncertain", Boolean(row?.uncertain));
  element("index").classList.toggle("long", text.length > 3);
  for (const id of ["index", "quality"]) element(id).classList.toggle("doubted", row?.quality !== "ok");
  for (const [name, format] of Object.entries(FORMATS)) {
    write(name, typeof row?.[name] === "number" ? format(row[name]) : "--");
  }
}

const ARMED = "The waking alarm is armed.";
const NOT_ARMED = "The waking alarm is not armed: it needs 30 s of anaesthesia first.";

/** A lost signal ends no alarm. */
function showAlarms(stale) {
  const last = state?.has_ended ? undefined : rows.at(-1);
  const cause = last?.quality === "ok" ? "strong muscle activity" : "no trustworthy reading";
  banner("lost", stale, stale);
  banner("alarm", last?.alarm);
  banner("technical", last?.technical_alarm, `■ TECHNICAL ALARM: ${cause}`);
  const arming = last?.armed ? ARMED : NOT_ARMED;
  if (last?.technical_alarm) banner("calm", !stale && !last.alarm && !last.armed, arming);
  else banner("calm", !stale && !last?.alarm, `No alarm. ${arming}`);
  element("calm").classList.toggle("unarmed", !last?.armed);
  const raised = { waking: last?.alarm, technical: last?.technical_alarm, lost: stale && last };
  const causes = Object.keys(raised).filter((name) => raised[name]);
  sound.follow(causes);
  write("sound", sound.isOn ? "Turn sound off" : "Turn sound on");
  write("silence", sound.silencedS ? `Silenced: ${sound.silencedS} s` : "Silence 2 min");
  element("sound").classList.toggle("wanting", !sound.isOn);
  element("silence").hidden = !causes.length;
  document.title = `${last?.alarm ? "ALARM · " : stale ? "Not live · " : ""}doa_torch monitor`;
}

function showCharts() {
  const span = Number(element("span").value);
  const end = Math.max(span, rows.at(-1)?.time_s ?? 0);
  drawTrace(element("trace"), about, state.trace);
  const { clientWidth, clientHeight } = element("trend");
  const wanted = JSON.stringify([about.run, state.n_rows, state.n_edits, span, clientWidth, clientHeight]);
  if (wanted === drawn) return;
  drawn = wanted;
  drawTrend(element("trend"), about, rows, events.filter((event) => !event.is_struck), [end - span, end]);
  drawSpectra(element("spectra"), about, rows, [end - span, end]);
}

function show() {
  const stale = whyStale();
  document.body.classList.toggle("stale", Boolean(stale) && !state?.has_ended);
  showNumbers(stale ? undefined : rows.at(-1));
  showAlarms(stale);
}

function receive(news) {
  if (news.about) {
    about = news.about;
    rows = [];
    write("title", about.title);
    write("name", about.name);
    write("notes", about.notes.join(" "));
    write("key", about.band ? `, with the ${about.band.join("-")} band${about.has_bis ? " and BIS (dashed)" : ""}` : "");
    for (const id of ["uncertain", "uncertain-key"]) element(id).hidden = !about.gives_uncertain;
    element("bis-row").hidden = !about.has_bis;
  }
  if (news.events) {
    events = news.events;
    showEvents(events, about.run);
  }
  state = news;
  rows = rows.concat(news.rows).slice(-MAX_ROWS);
  write("clock", clock(state.time_s));
}

async function follow() {
  for (;;) {
    const now = Date.now();
    try {
      const query = new URLSearchParams({ run: about?.run ?? "", since: state?.n_rows ?? 0, edits: state?.n_edits ?? 0 });
      const response = await fetch(`state?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
      receive(await response.json());
      askedAt = now;
      isConnected = true;
      show();
      if (!document.hidden) showCharts();
    } catch {
      isConnected = false;
      show();
      await new Promise((resume) => setTimeout(resume, RETRY_MS));
    }
  }
}

onPress(element("sound"), "sound", () => sound.toggle());
onPress(element("silence"), "silence", () => sound.toggleSilence());
document.addEventListener("visibilitychange", show);
setInterval(show, 100);
follow();
