// The review page. Users' text only ever enters it as textContent or as a field's value.
const $ = (id) => document.getElementById(id);
const token = document.querySelector('meta[name="token"]').content;
const form = $("form");
const FIELDS = ["species", "dbh_cm", "height_m", "status", "tag", "in_plot", "x_m", "y_m"];
const FIELD_KEYS = { s: "species", d: "dbh_cm", h: "height_m", l: "status", t: "tag", i: "in_plot", m: "x_m", w: "why" };
const BUTTON_KEYS = { j: "next", arrowdown: "next", k: "previous", arrowup: "previous", enter: "save", y: "accept", x: "drop", r: "repeat", a: "add", u: "undo" };
const MAP_PX = 400, MARGIN_PX = 24;

let state, chosen, order = [], draft = null, lastSpecies = "", busy = false, mapView, poll;
const pictures = new Map();

const treeOf = (id) => state.trees.find((tree) => tree.tree_id === id);
const current = () => draft ?? treeOf(chosen);
const isPossible = (tree) => tree?.tree_id < 0;  // undecided, or dismissed
const shown = (value) => String(value ?? "");

async function ask(route, query = {}, body) {
  const plot = state ? { plot: state.plot } : {};
  const request = { method: body ? "POST" : "GET", headers: { "X-Review-Token": token }, body: JSON.stringify(body) };
  const reply = await fetch(`${route}?${new URLSearchParams({ ...plot, ...query })}`, request).catch(() => {
    throw new Error("stemwalk review is no longer running. Start it again; earlier edits are saved.");
  });
  const answer = await reply.json();
  if (!reply.ok) throw new Error(answer.error);
  return answer;
}

function complain(error) {
  $("error").textContent = error?.message ?? "";
  $("error").hidden = !error;
}

function element(name, text, attributes = {}, namespace = "http://www.w3.org/1999/xhtml") {
  const made = document.createElementNS(namespace, name);
  made.textContent = shown(text);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  return made;
}
const shape = (name, attributes, text) => element(name, text, attributes, "http://www.w3.org/2000/svg");

function take(next) {
  // The order is set once, so that the list does not shift under the user's hands.
  if (next.run !== state?.run || next.plot !== state?.plot) order = [];
  state = next;
  const ids = state.trees.map((tree) => tree.tree_id);
  order = [...new Set([...order.filter((id) => ids.includes(id)), ...ids])];
  if (!ids.includes(chosen)) chosen = order[0];
  pictures.clear();
  $("name").textContent = state.name + (state.simulated ? " (simulated)" : "");
  $("plots").hidden = state.plots.length < 2;
  $("plots").replaceChildren(...state.plots.map((name) => new Option(name, name, false, name === state.plot)));
  const species = new Set(state.trees.map((tree) => tree.species).filter(Boolean));
  $("species").replaceChildren(...[...species].sort().map((name) => new Option(name)));
  $("undo").disabled = !state.can_undo;
  showProgress(state);
  show();
}

function showProgress({ figures, results, pending }) {
  $("figures").textContent = figures;
  $("saved").textContent = results;
  clearTimeout(poll);
  if (pending) poll = setTimeout(() => ask("/state").then(showProgress, complain), 700);
}

function show() {
  const tree = current();
  drawMap();
  drawList();
  form.hidden = !tree;
  $("title").textContent = draft ? "New tree" : tree ? `${isPossible(tree) ? "Possible stem" : "Tree"} ${tree.label}` : "No trees";
  $("measured").textContent = tree?.summary ?? "Add one with A, then click on the map.";
  $("flags").replaceChildren(...(tree?.remarks ?? []).map((remark) => element("li", remark)));
  $("history").replaceChildren(...(tree?.history ?? []).map((line) => element("li", line)));
  for (const name of FIELDS) form[name].value = shown(tree?.[name]);
  form.height_m.placeholder = shown(tree?.estimated_height);
  form.why.value = "";
  $("drop").firstChild.textContent = draft ? "Cancel" : isPossible(tree) ? "Dismiss" : tree?.state === "dropped" ? "Restore" : "Drop";
  $("accept").hidden = !isPossible(tree);
  $("save").hidden = form.x_m.readOnly = form.y_m.readOnly = isPossible(tree);
  $("repeat").firstChild.textContent = `Also ${lastSpecies}`;
  $("repeat").hidden = !lastSpecies;
  $("pictures").replaceChildren();
  if (tree && !draft) showPictures(chosen).catch(complain);
}

function picturesOf(id) {
  if (!pictures.has(id)) pictures.set(id, ask("/pictures", { tree: id }));
  return pictures.get(id);
}

async function showPictures(id) {
  const { figures } = await picturesOf(id);
  if (id !== chosen || draft) return;
  $("pictures").replaceChildren(...figures.map(({ svg, caption }) => {
    const figure = element("figure");
    figure.innerHTML = svg;
    figure.append(element("figcaption", caption));
    return figure;
  }));
  await picturesOf(neighbour(1));
}

function drawList() {
  const trees = new Map(state.trees.map((tree) => [tree.tree_id, tree]));
  $("rows").replaceChildren(...order.map((id) => {
    const tree = trees.get(id);
    const row = element("tr", "", { class: `${tree.state} ${id === chosen ? "chosen" : ""}` });
    row.append(element("td", tree.label, { class: "n" }), element("td", tree.dbh_cm?.toFixed(1), { class: "n" }));
    row.append(element("td", tree.species), element("td", tree.state === "plain" ? "" : tree.state));
    row.onclick = () => choose(id);
    return row;
  }));
  const row = $("rows").querySelector(".chosen");
  if (row) $("queue").scrollTop = row.offsetTop - $("queue").clientHeight / 2;
}

function drawMap() {
  const places = [...state.trees.map((tree) => [tree.x_m, tree.y_m]), ...state.boundary.flat(), ...state.route];
  const [xs, ys] = [0, 1].map((axis) => (places.length ? places.map((place) => place[axis]) : [0]).sort((a, b) => a - b));
  const scale = (MAP_PX - 2 * MARGIN_PX) / Math.max(xs.at(-1) - xs[0], ys.at(-1) - ys[0], 4);
  mapView = { scale, x: (xs[0] + xs.at(-1)) / 2, y: (ys[0] + ys.at(-1)) / 2 };
  const px = ([x, y]) => [MAP_PX / 2 + (x - mapView.x) * scale, MAP_PX / 2 - (y - mapView.y) * scale];
  const line = (points) => (points.length ? `M${points.map(px).join("L")}` : "");
  const parts = [shape("path", { d: line(state.route), class: "route" }), shape("path", { d: state.boundary.map(line).join("") })];
  for (const tree of draft ? [...state.trees, draft] : state.trees) {
    const [cx, cy] = px([tree.x_m, tree.y_m]);
    const r = Math.min(14, Math.max(3, (scale * (tree.dbh_cm ?? 0)) / 100));
    parts.push(shape("circle", { cx, cy, r, class: tree.state }));
    if (tree === current()) parts.push(shape("circle", { cx, cy, r: r + 4, class: "chosen" }));
    if (state.trees.length <= 120) parts.push(shape("text", { x: cx + r + 5, y: cy + 4 }, tree.label));
  }
  const bar = [1, 2, 5, 10, 20, 50, 100, 200, 500].find((metres) => metres * scale > 35) ?? 1000;
  parts.push(shape("path", { d: `M8 ${MAP_PX - 13}v5h${bar * scale}v-5` }));
  parts.push(shape("text", { x: bar * scale + 14, y: MAP_PX - 7 }, `${bar} m`));
  if (state.has_north) parts.push(shape("text", { x: MAP_PX - 30, y: MAP_PX - 7 }, "N \u2191"));
  $("map").setAttribute("viewBox", `0 0 ${MAP_PX} ${MAP_PX}`);
  $("map").replaceChildren(...parts);
}

function choose(id) {
  [chosen, draft] = [id, null];
  $("map").classList.remove("adding");
  document.activeElement.blur();
  complain();
  show();
}

const neighbour = (step) => order.at((order.indexOf(chosen) + step) % order.length);

async function send(action, values = {}, goOn = false) {
  if (busy) return;
  busy = true;
  try {
    const next = await ask("/edit", {}, { action, tree_id: chosen, values, why: form.why.value, run: state.run });
    lastSpecies = values.species || lastSpecies;
    [chosen, draft] = [goOn ? neighbour(1) : next.edited, null];
    take(next);
    choose(chosen);
  } catch (error) {
    complain(error);
  } finally {
    busy = false;
  }
}

form.onsubmit = (event) => {
  event.preventDefault();
  const tree = current();
  const changed = FIELDS.filter((name) => form[name].value.trim() !== shown(tree[name]));
  if (draft || changed.includes("x_m") || changed.includes("y_m")) changed.push("x_m", "y_m");
  const values = Object.fromEntries(changed.map((name) => [name, form[name].value]));
  send(draft ? "add" : isPossible(tree) ? "accept" : "change", values, !draft);
};

function startDraft(x, y) {
  const summary = "Click where it stands on the map, or type x and y.";
  const place = { x_m: x.toFixed(2), y_m: y.toFixed(2) };
  if (draft) {
    Object.assign(draft, place);
    [form.x_m.value, form.y_m.value] = [place.x_m, place.y_m];
    drawMap();
  } else {
    draft = { ...place, state: "doubtful", in_plot: true, summary };
    $("map").classList.add("adding");
    show();
  }
  form.dbh_cm.focus({ preventScroll: true });
}

$("map").onclick = (event) => {
  const point = new DOMPoint(event.clientX, event.clientY).matrixTransform($("map").getScreenCTM().inverse());
  const x = mapView.x + (point.x - MAP_PX / 2) / mapView.scale, y = mapView.y - (point.y - MAP_PX / 2) / mapView.scale;
  if (draft) return startDraft(x, y);
  const away = (tree) => Math.hypot(tree.x_m - x, tree.y_m - y);
  if (state.trees.length) choose(state.trees.reduce((a, b) => (away(b) < away(a) ? b : a)).tree_id);
};
$("add").onclick = () => startDraft(mapView.x, mapView.y);
$("next").onclick = () => choose(neighbour(1));
$("previous").onclick = () => choose(neighbour(-1));
$("undo").onclick = () => send("undo");
$("repeat").onclick = () => {
  if (!lastSpecies || !current()) return;
  form.species.value = lastSpecies;
  form.requestSubmit();
};
$("accept").onclick = () => isPossible(current()) && form.requestSubmit();
$("drop").onclick = () => {
  if (draft || !current()) choose(chosen);
  else if (isPossible(current())) send("dismiss", {}, true);
  else if (current().state === "dropped") send("restore");
  else send("drop", {}, true);
};
$("plots").onchange = () => {
  [chosen, draft] = [undefined, null];
  ask("/state", { plot: $("plots").value }).then(take).then(() => choose(chosen), complain);
};

document.onkeydown = (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || !state) return;
  const key = event.key.toLowerCase();
  if (key === "escape") return choose(chosen);
  if (key === "enter" && event.target === form.in_plot) return form.requestSubmit();
  if (event.target.matches("input, select") || (key === "enter" && event.target.matches("button"))) return;
  if (!current() && !"au".includes(key)) return;
  // Enter runs down a list of trees; it must not accept a possible stem on the way.
  if (key === "enter" && isPossible(current())) return;
  if (key in FIELD_KEYS) {
    form[FIELD_KEYS[key]].focus();
    form[FIELD_KEYS[key]].select?.();
  } else if (key in BUTTON_KEYS) $(BUTTON_KEYS[key]).click();
  else return;
  event.preventDefault();
};

ask("/state").then(take, complain);
