// The phone page. The pole holds all state, so the page may be closed or reloaded at any moment.
// Whatever came from the pole is set as text, never as HTML.

import { drawMap } from "./map.js";

const POLL_MS = 250, POLL_TIMEOUT_MS = 4000, DOUBLE_TAP_MS = 400;
const $ = (selector) => document.querySelector(selector);
const all = (selector) => [...document.querySelectorAll(selector)];

let code = localStorage.getItem("code");
let state = null, plot = null;
let sheet = ""; // the screen that lies over the walk or the start screen
let shooting = false;
let sheetSeenAt = -Infinity;
let moveOnMap = () => {};
let tap = null; // the photo on the tree screen, and the place in it
let showing = Promise.resolve();

class Refused extends Error {}

async function request(route, form, timeoutMs) {
  const abort = new AbortController();
  if (timeoutMs) setTimeout(() => abort.abort(), timeoutMs);
  const response = await fetch(`page/${route}`, {
    method: form ? "POST" : "GET",
    headers: { Authorization: `Bearer ${code}` },
    body: form && JSON.stringify(form),
    signal: abort.signal,
  });
  if (response.ok) return response;
  const { error } = await response.json();
  if (response.status === 401 || response.status === 429) {
    code = state = null;
    localStorage.removeItem("code");
    $("#pair .error").textContent = error;
    showScreen();
  }
  throw new Refused(error);
}

async function poll() {
  try {
    if (code && !document.hidden) await accept(await request("state", null, POLL_TIMEOUT_MS));
    $("#offline").hidden = true;
  } catch (error) {
    $("#offline").hidden = error instanceof Refused;
    // An old fix or level must not pass for the present one.
    $("#chips").hidden = true;
    showLevel(null);
  }
  setTimeout(poll, POLL_MS);
}

/** Do something on the pole. A refusal is shown in the form that asked, which stays open. */
async function act(action, form = {}, errorBox = null) {
  try {
    const response = await request(action, form);
    if (sheet) open("");
    if (errorBox) errorBox.textContent = "";
    await accept(response);
  } catch (error) {
    const text = error instanceof Refused ? error.message : "The pole did not answer. Check before you try again.";
    if (errorBox) errorBox.textContent = text;
    else open("");
    if (!(error instanceof Refused)) say("bad", text);
  }
}

/** Answers are shown one at a time, so that a slow one cannot undo a newer one. */
function accept(response) {
  const shown = showing.then(async () => show(await response.json()));
  showing = shown.catch(() => {});
  return shown;
}

async function show(next) {
  if (state?.run === next.run && next.revision < state.revision) return;
  if (state?.run !== next.run || next.revision !== state.revision || !next.walk !== !state.walk) {
    plot = await (await request("plot", null, POLL_TIMEOUT_MS)).json();
    if (Boolean(plot.surveys) === Boolean(next.walk)) return; // it was opened or finished in between
    if (state) navigator.vibrate?.(next.message[0] === "bad" ? [200, 100, 200] : 60);
    state = next;
    say(...state.message);
    if (state.walk) showPlot();
    else showSurveys();
  }
  state = next;
  showStatus();
  if (state.walk) showWalk();
  showScreen();
}

function element(name, text, properties = {}) {
  return Object.assign(document.createElement(name), { textContent: text }, properties);
}

function button(text, onclick) {
  return element("button", text, { type: "button", onclick });
}

function paint(selector, className, textContent) {
  Object.assign($(selector), { className, textContent });
}

function say(kind, text) {
  paint("#message", kind, text);
  paint("#finished", kind, text);
  $("#finished").hidden = !text;
}

function showScreen() {
  const name = !code ? "pair" : !state ? "" : sheet === "ask" ? sheet : state.walk ? sheet || "walk" : "start";
  for (const screen of all(".screen")) screen.hidden = screen.id !== name;
  $("#chips").hidden = !state;
}

function showStatus() {
  const { fix, walk } = state;
  const words = { fixed: "Fixed", float: "Float", differential: "DGNSS", standalone: "No RTK", none: "No fix" };
  const error = fix.sigma_m == null ? "" : ` ±${fix.sigma_m.toFixed(fix.sigma_m < 1 ? 2 : 0)} m`;
  paint("#fix", fix.good ? "good" : fix.quality === "none" ? "bad" : "fair", words[fix.quality] + error);
  paint("#card", state.card_low ? "bad" : "good", `${state.free_gb.toFixed(state.card_low ? 1 : 0)} GB`);
  $("#fixes").hidden = !walk;
  if (walk) {
    const lacking = walk.good_fixes < walk.wanted_fixes ? `Good fixes ${walk.good_fixes}/${walk.wanted_fixes}` : "Fixes in a line";
    paint("#fixes", walk.can_georeference ? "good" : "fair", walk.can_georeference ? "Enough fixes" : lacking);
  }
  $("#simulated").hidden = !state.simulated;
  if ($("#warnings").textContent !== state.warnings.join("")) {
    $("#warnings").replaceChildren(...state.warnings.map((text) => element("p", text, { className: "alarm" })));
  }
}

function showWalk() {
  const { walk } = state, averaging = state.averaging_s != null;
  const share = walk.walked < walk.stops ? ` · ${walk.stops - walk.walked} to go` : "";
  $("#station").textContent = `Station ${walk.station}${share}`;
  $("#plot-name").textContent = walk.plot;
  for (const view of all("#views i")) view.className = view.dataset.view === walk.view ? "now" : "";
  const holding = averaging && `Hold still: ${Math.ceil(state.averaging_s)} s`;
  $("#instruction").textContent = state.paused ? "Paused" : holding || walk.instruction;
  $("#directions").textContent = averaging ? "Averaging the fix. A shot ends it early." : walk.directions;
  $("#prompt").hidden = !walk.prompt;
  $("#prompt span").textContent = walk.prompt;
  $("#mark-wanted").hidden = !walk.wanted_mark;
  $("#hands-free").textContent = `Hands-free is ${state.hands_free ? "on" : "off"}`;
  $("#hands-free").setAttribute("aria-pressed", state.hands_free);
  const busy = shooting || state.busy;
  // Shoot lies under the other screens' last button, which a glove often taps twice.
  $("#shoot").disabled = busy || Boolean(sheet) || performance.now() - sheetSeenAt < DOUBLE_TAP_MS;
  $("#shoot").classList.toggle("busy", busy);
  $("#shoot").textContent = busy ? "Keep still…" : state.paused ? "Resume" : state.hands_free ? "Shoot (auto)" : "Shoot";
  showLevel(state.level);
  moveOnMap(walk.here, state.level?.heading_deg);
}

function showLevel(level) {
  $("#level").className = level?.steady ? "steady" : "";
  $("#bubble").setAttribute("visibility", level ? "visible" : "hidden");
  if (!level) {
    $("#lean").textContent = "No level";
    $("#heading").textContent = "";
    return;
  }
  // A bubble goes to the high side. It touches the ring when the pole is just upright enough.
  const lean = Math.hypot(level.pitch_deg, level.roll_deg);
  const scale = Math.min(12 / state.upright_deg, 34 / lean);
  $("#bubble").setAttribute("cx", -level.roll_deg * scale);
  $("#bubble").setAttribute("cy", -level.pitch_deg * scale);
  $("#lean").textContent = level.steady ? "Upright" : lean > state.upright_deg ? `Leans ${lean.toFixed(0)}°` : "Moving";
  const heading = level.heading_deg == null ? null : `Facing ${String(Math.round(level.heading_deg) % 360).padStart(3, "0")}°`;
  $("#heading").textContent = heading ?? (level.disturbed ? "Iron nearby" : "No heading");
}

function showPlot() {
  moveOnMap = drawMap($("#map"), plot, state.walk.walked);
  const paths = (plot.photos.find((photo) => photo.is_last) ?? plot.photos.at(-1))?.paths ?? {};
  for (const camera of ["lower", "upper"]) showPhoto($(`#${camera}`), paths[camera]);
}

/** A photo needs the pairing code, which an <img> cannot send. */
async function showPhoto(image, path) {
  const route = path ? `preview/${[plot.name, ...path.split("/")].map(encodeURIComponent).join("/")}` : "";
  if (image.dataset.route === route) return;
  image.dataset.route = route;
  const blob = route && (await request(route).then((response) => response.blob(), () => null));
  if (image.dataset.route !== route) return;
  URL.revokeObjectURL(image.src);
  if (blob) image.src = URL.createObjectURL(blob);
  else {
    image.removeAttribute("src");
    image.dataset.route = "";
  }
}

function showSurveys() {
  const reopen = ({ name, plot: title, started }) =>
    button(`${title ?? name} · ${started?.slice(0, 10) ?? ""}`, () => act("reopen", { name }, $("#start .error")));
  const heading = plot.surveys.length ? [element("h1", "Add to a finished plot")] : [];
  $("#surveys").replaceChildren(...heading, ...plot.surveys.map(reopen));
}

function open(name) {
  if (name === "tree") {
    const photos = plot.photos.filter((photo) => photo.paths.lower), form = $("#tree");
    if (!photos.length) return say("fair", "Shoot first. Then tap a tree in the photo.");
    form.reset();
    form.elements.species.value = plot.default_species ?? "";
    const choices = plot.species.length > 1 || !plot.default_species ? plot.species.slice(0, 6) : [];
    $("#species").replaceChildren(...choices.map((known) => button(known, () => (form.elements.species.value = known))));
    chooseTreePhoto(photos, photos.find((photo) => photo.is_last) ?? photos.at(-1));
  }
  [sheet, sheetSeenAt] = [name, performance.now()];
  $("#shoot").disabled = true;
  for (const box of all("#tree .error, #mark .error")) box.textContent = "";
  showScreen();
  scrollTo(0, 0);
}

function chooseTreePhoto(photos, chosen) {
  tap = { path: chosen.paths.lower };
  $("#tap i").hidden = true;
  $("#tap img").removeAttribute("src"); // or a tap could land on the photo before
  $("#tap img").dataset.route = "";
  showPhoto($("#tap img"), tap.path);
  $("#tree-views").replaceChildren(
    ...photos.map((photo) => {
      const choose = button(photo.view + (photo.trees ? ` (${photo.trees})` : ""), () => chooseTreePhoto(photos, photo));
      choose.setAttribute("aria-pressed", photo === chosen);
      return choose;
    }),
  );
}

function ask(action) {
  const [question, notes] = {
    finish: ["Finish the plot?", [...(plot.gaps ?? []), "You can reopen it later to add stations."]],
    discard: [`Discard station ${plot.photos?.[0]?.station ?? ""}?`, ["Its shots, marks and tree notes will not be used."]],
    shutdown: ["Shut down the pole?", ["An open plot is kept, and can be resumed."]],
  }[action];
  $("#ask h1").textContent = question;
  $("#ask ul").replaceChildren(...notes.map((note) => element("li", note)));
  $("#yes").onclick = () => act(action);
  open("ask");
}

function onSubmit(selector, handle) {
  const form = $(selector);
  let sending = false; // a glove often taps twice
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (sending) return;
    sending = true;
    await handle(Object.fromEntries(new FormData(form)), form.querySelector(".error"));
    sending = false;
  };
}

onSubmit("#pair", (form) => {
  code = form.code.replace(/\D/g, "") || null;
  if (code) localStorage.setItem("code", code);
});
onSubmit("#start", (form, errorBox) => act("start", form, errorBox));
onSubmit("#mark", (form, errorBox) => act("mark", { ...form, kind: "point" }, errorBox));
onSubmit("#tree", (form, errorBox) => {
  if (tap.x == null) errorBox.textContent = "Tap the stem in the photo first.";
  else return act("tree", { ...form, ...tap }, errorBox);
});
$("#start").onchange = () => {
  for (const part of all("[data-shape]")) part.hidden = part.dataset.shape !== $("#start").elements.shape.value;
};
$("#tap img").onclick = ({ clientX, clientY, target }) => {
  if (!target.src) return;
  const box = target.getBoundingClientRect(), share = (at, size) => Math.min(1, Math.max(0, at / size)).toFixed(5);
  Object.assign(tap, { x: share(clientX - box.left, box.width), y: share(clientY - box.top, box.height) });
  Object.assign($("#tap i").style, { left: `${100 * tap.x}%`, top: `${100 * tap.y}%` });
  $("#tap i").hidden = false;
};
$("#shoot").onclick = async () => {
  shooting = true;
  showWalk();
  await act(state.paused ? "resume" : "shoot");
  shooting = false;
  if (state?.walk) showWalk();
};
$("#map").onclick = () => $("#walk").classList.toggle("big-map");
$("#mark-wanted").onclick = () => act("mark", { kind: state.walk.wanted_mark });
$("#hands-free").onclick = () => act("hands-free", { on: !state.hands_free });
for (const each of all("[data-action]")) each.onclick = () => act(each.dataset.action);
for (const each of all("[data-mark]")) each.onclick = () => act("mark", { kind: each.dataset.mark });
for (const each of all("[data-open]")) each.onclick = () => open(each.dataset.open);
for (const each of all("[data-ask]")) each.onclick = () => ask(each.dataset.ask);

showScreen();
poll();
