// Marks events, lists them, and strikes out mistakes or brings them back.
import { clock } from "./charts.js";
import { onPress } from "./taps.js";

const TIMEOUT_MS = 10_000;

const field = document.getElementById("event");
const list = document.getElementById("events");
const refusal = document.getElementById("refusal");
const newKey = () => Math.random().toString(36).slice(2);
// It stands for what is in the field. However often that is sent, the monitor marks it once.
let key = newKey();
let listedRun = "";
let items = [];

function refuse(text) {
  refusal.textContent = text;
  refusal.hidden = !text;
}

/** Whether the monitor took it. If not, the page says that it was not `done`, or that it cannot tell. */
async function send(path, content, done) {
  try {
    const response = await fetch(path, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(content),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    refuse(response.ok ? "" : `Not ${done}. ${await response.text()}`);
    return response.ok;
  } catch {
    // The request may have arrived, and only its answer be lost.
    refuse(`The monitor does not answer, so it may not be ${done}. It is safe to try again.`);
    return false;
  }
}

async function mark(submission) {
  submission.preventDefault();
  const content = { text: field.value.trim(), key };
  if (!content.text) return;
  if (await send("events", content, "marked")) settle(content.key);
  else if (items.some((row) => row.dataset.key === content.key)) settle(content.key);
}

/** The monitor has the event with this key. */
function settle(markedKey) {
  if (markedKey === key) {
    field.value = "";
    key = newKey();
  }
  refuse("");
}

function newItem(event, number, run) {
  const row = document.createElement("li");
  row.dataset.key = event.key;
  row.appendChild(document.createElement("span")).textContent = `${clock(event.time_s)} ${event.text}`;
  onPress(row.appendChild(document.createElement("button")), "strike", () => {
    const isStruck = !row.classList.contains("struck");
    send("strike", { run, number, is_struck: isStruck }, isStruck ? "struck out" : "restored");
  });
  return row;
}

/** The rows stay and only change, so that the keyboard keeps its place. */
export function showEvents(events, run) {
  if (run !== listedRun) {
    [listedRun, items] = [run, []];
    list.replaceChildren();
  }
  events.forEach((event, number) => {
    if (!items[number]) list.prepend((items[number] = newItem(event, number, run)));
    const [words, button] = items[number].children;
    items[number].classList.toggle("struck", event.is_struck);
    button.textContent = event.is_struck ? "Undo" : "Strike out";
    button.ariaLabel = `${event.is_struck ? "Restore" : "Strike out"} ${words.textContent}`;
    if (event.key === key) settle(key);
  });
}

document.getElementById("marking").addEventListener("submit", mark);
field.addEventListener("input", () => {
  key = newKey();
  refuse("");
});
