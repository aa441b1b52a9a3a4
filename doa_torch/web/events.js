// Marks events, lists them, and strikes out mistakes.
import { clock } from "./charts.js";

const TIMEOUT_MS = 10_000;

const field = document.getElementById("event");
const list = document.getElementById("events");
const refusal = document.getElementById("refusal");
const newKey = () => Math.random().toString(36).slice(2);
// It stands for what is in the field. However often that is sent, the monitor marks it once.
let key = newKey();

function refuse(text) {
  refusal.textContent = text;
  refusal.hidden = !text;
}

/** Whether the monitor took it. If not, the page says `failure` and why. */
async function send(path, content, failure) {
  try {
    const response = await fetch(path, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(content),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    refuse(response.ok ? "" : `${failure}. ${await response.text()}`);
    return response.ok;
  } catch {
    refuse(`${failure}: the monitor does not answer.`);
    return false;
  }
}

async function mark(submission) {
  submission.preventDefault();
  const content = { text: field.value.trim(), key };
  if (!content.text) return;
  const isMarked = await send("events", content, "Not marked");
  if (isMarked && key === content.key) field.value = "";
}

function item(event, number, run) {
  const row = document.createElement("li");
  const words = row.appendChild(document.createElement("span"));
  words.textContent = `${clock(event.time_s)} ${event.text}`;
  row.classList.toggle("struck", event.is_struck);
  if (event.is_struck) return row;
  const button = row.appendChild(document.createElement("button"));
  button.textContent = "Strike out";
  button.ariaLabel = `Strike out ${words.textContent}`;
  // The list moves as it changes, so the second half of a double click could hit another event.
  button.addEventListener("click", (click) => click.detail < 2 && send("strike", { run, number }, "Not struck out"));
  return row;
}

export function showEvents(events, run) {
  list.replaceChildren(...events.map((event, number) => item(event, number, run)).reverse());
}

document.getElementById("marking").addEventListener("submit", mark);
field.addEventListener("input", () => {
  key = newKey();
  refuse("");
});
