// The page's controls, and the result as text. Names come from the user, so they are only ever set as text.
import { answerOf, measureLive, post, record } from "./camera.js";
import { Chart } from "./chart.js";

const LIVE_SECONDS_SHOWN = 15, PROGRESS_MS = 500;
const byId = (id) => document.getElementById(id);
const chart = new Chart(byId("chart"));
const limit = answerOf(fetch("limits")).then(({ megabytes }) => (byId("limit").textContent = megabytes));
let stopCamera = null, newest = 0;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function say(words, isError = false) {
  byId("status").textContent = words;
  byId("status").classList.toggle("error", isError);
  byId("result").hidden = true;
}

function offer(link, name, type, content) {
  URL.revokeObjectURL(link.href);
  Object.assign(link, { download: name, href: URL.createObjectURL(new Blob([content], { type })) });
}

function card({ name, title, value, unit, detail }) {
  const figure = element("p", {}, element("b", { textContent: value ?? "–" }), value ? ` ${unit}` : "");
  const parts = [element("h3", { textContent: title }), figure, element("p", { className: "small" }, detail)];
  return element("div", { id: name, className: value ? "panel" : "panel none" }, ...parts);
}

function show(result, name, isLive = false) {
  const hasRate = result.rate !== null, [low, high] = result.interval ?? [];
  byId("status").textContent = "";
  byId("result").hidden = false;
  byId("name").textContent = `in ${name}`;
  byId("rate").textContent = hasRate ? result.rate.toFixed(0) : isLive ? "Measuring…" : "Not measured";
  byId("rate").className = hasRate ? "" : "none";
  byId("live-rate").textContent = !isLive ? "" : hasRate ? `${result.rate.toFixed(0)} bpm` : "Measuring…";
  byId("unit").hidden = !hasRate;
  byId("interval").textContent = result.interval ? `Likely ${low.toFixed(1)} to ${high.toFixed(1)} (90% interval)` : "";
  byId("quality").hidden = !result.quality;
  byId("quality-word").textContent = result.quality?.word;
  byId("quality").querySelectorAll("i").forEach((step, n) => step.classList.toggle("on", n <= result.quality?.level));
  byId("advice").textContent = result.advice ?? "";
  byId("notes").replaceChildren(...result.notes.map((note) => element("li", { textContent: note })));
  byId("cards").replaceChildren(...result.cards.slice(0, isLive ? 1 : undefined).map(card));
  byId("curves").hidden = !result.pulse;
  if (!result.pulse) return;
  chart.show(result, isLive ? LIVE_SECONDS_SHOWN : Infinity);
  const rows = result.pulse.time.map((time, n) => `${time},${result.pulse.values[n]}\n`);
  offer(byId("save-csv"), "waveform.csv", "text/csv", `time_s,ppg\n${rows.join("")}`);
  offer(byId("save-json"), "results.json", "application/json", JSON.stringify(result.json, null, 2));
}

function showFace(answer, chosen) {
  const buttons = answer.faces.filter((face) => face.portrait.length).map((face, n) => {
    const picture = element("img", { src: face.portrait, alt: "" }), onclick = () => showFace(answer, n);
    return element("button", { onclick, ariaPressed: n === chosen }, picture, `Face ${face.face}`);
  });
  byId("faces").replaceChildren(...buttons);
  show(answer.faces[chosen], answer.name);
}

// Whatever is asked for next takes the place of an upload that is under way.
function supersede() {
  byId("cancel").onclick?.();
  byId("cancel").hidden = true;
  return ++newest;
}

async function measure(name, request) {
  const own = supersede();
  say(`Measuring ${name}…`);
  try {
    const answer = await request();
    if (own === newest) showFace(answer, answer.first);
  } catch (error) {
    if (own === newest) say(`${name}: ${error.message}`, true);
  }
  byId("output").scrollIntoView({ block: "nearest" });
}

function upload(file) {
  measure(file.name, async () => {
    if (file.size > (await limit) * 2 ** 20) throw new Error(`The file exceeds the limit of ${await limit} MB.`);
    const id = crypto.getRandomValues(new Uint32Array(4)).join("-"), own = newest, request = new AbortController();
    const timer = setInterval(async () => {
      const { seconds, uploads } = await answerOf(fetch(`progress/${id}`)).catch(() => ({}));
      const waiting = uploads > 1 ? "waiting for its turn" : "uploading";
      const state = seconds == null ? waiting : `${seconds.toFixed(0)} s of video are read`;
      if (own === newest && !byId("cancel").hidden) say(`Measuring ${file.name}: ${state}…`);
    }, PROGRESS_MS);
    Object.assign(byId("cancel"), { hidden: false, onclick: () => request.abort() });
    try {
      return await post(`measure?name=${encodeURIComponent(file.name)}&id=${id}`, file, request.signal);
    } catch (error) {
      throw request.signal.aborted ? new Error("Cancelled.") : error;
    } finally {
      clearInterval(timer);
      if (own === newest) byId("cancel").hidden = true;
    }
  });
}

function cameraButton(panel, start) {
  const button = panel.querySelector("button"), label = button.textContent;
  const fail = (error) => {
    stopCamera?.();
    say(error.message, true);
  };
  button.onclick = async () => {
    if (stopCamera) return stopCamera();
    supersede();
    button.disabled = true;
    const stop = await start(panel.querySelector("video"), fail).catch(fail);
    button.disabled = false;
    if (!stop) return;
    button.textContent = "Stop";
    stopCamera = () => {
      [stopCamera, button.textContent] = [null, label];
      stop();
    };
  };
}

for (const tab of document.querySelectorAll("[role=tab]")) {
  tab.onclick = () => {
    stopCamera?.();
    for (const other of document.querySelectorAll("[role=tab]")) {
      other.ariaSelected = other === tab;
      byId(other.getAttribute("aria-controls")).hidden = other !== tab;
    }
  };
}
byId("file").onchange = ({ target }) => {
  if (target.files[0]) upload(target.files[0]);
  target.value = "";
};
byId("example").onclick = () => measure("a generated example", () => answerOf(fetch("example")));
byId("zoom-in").onclick = () => chart.zoom(1 / 2);
byId("zoom-out").onclick = () => chart.zoom(2);
byId("zoom-all").onclick = () => chart.view(0, Infinity);
cameraButton(byId("record"), (video) => record(video, upload, (seconds) => say(`Recording: ${seconds} s so far.`)));
cameraButton(byId("live"), (video, fail) => {
  byId("faces").replaceChildren();
  return measureLive(video, (result) => show(result, "the camera", true), fail);
});
