// The tree screen. What is typed there stays, through Back and a reload, until it is saved or cleared.

import { $, button, element } from "./dom.js";
import { showPhoto } from "./link.js";

const FIELDS = ["species", "tag", "dbh_cm", "height_m"];
const form = $("#tree");

let plot = null;
// Its survey, its photo (station, view, path), the tap (x, y), the fields, and the line of the note that it corrects.
let draft = JSON.parse(sessionStorage.getItem("draft"));

function change(fields) {
  draft = { ...draft, ...fields };
  sessionStorage.setItem("draft", JSON.stringify(draft));
}

const photoOf = ({ station, view, paths }) => ({ station, view, path: paths.lower });
const photos = () => plot.photos.filter((photo) => photo.paths.lower);

export const treeDraft = () => draft;

export function forgetTree() {
  draft = null;
  sessionStorage.removeItem("draft");
}

export function hasTypedTree(shown) {
  return Boolean(draft?.typed) && draft.survey === shown.name;
}

/** Fill the screen with the note to correct, the unsaved one or a new one. False if there is no photo for it. */
export function openTree(shown, note) {
  plot = shown;
  if (!hasTypedTree(plot)) {
    const newest = photos().find((photo) => photo.is_last) ?? photos().at(-1);
    if (!note && !newest) return false;
    forgetTree();
    change({ survey: plot.name, ...(note ?? { ...photoOf(newest), species: plot.default_species }) });
  }
  for (const name of FIELDS) form.elements[name].value = draft[name] ?? "";
  form.elements.status.checked = draft.status === "dead";
  const choose = (known) => () => {
    form.elements.species.value = known;
    form.oninput();
  };
  const choices = plot.species.length > 1 || !plot.default_species ? plot.species.slice(0, 6) : [];
  $("#species").replaceChildren(...choices.map((known) => button(known, choose(known))));
  showTree(plot);
  return true;
}

/** The photo with its noted stems, and the others that can be chosen. */
export function showTree(shown) {
  plot = shown;
  if (!draft) return;
  const noted = (path) => plot.notes.filter((note) => note.path === path && note.line !== draft.line);
  const choices = photos().map(photoOf);
  const buttons = choices.map((photo) => {
    const name = photo.station === draft.station ? photo.view : `${photo.station} ${photo.view}`;
    const choose = button(name + (noted(photo.path).length ? ` (${noted(photo.path).length})` : ""), () => {
      if (photo.path !== draft.path) change({ ...photo, x: null, y: null });
      showTree(plot);
    });
    choose.setAttribute("aria-pressed", photo.path === draft.path);
    return choose;
  });
  $("#tree-views").replaceChildren(...buttons);
  $("#tree h1").textContent = `${draft.line ? "Correct the tree" : "Tap the stem"}: ${draft.station} ${draft.view}`;
  $("#clear").hidden = !draft.typed;
  const ring = ({ x, y }, className, label) => {
    const made = element("i", "", { className });
    Object.assign(made.style, { left: `${100 * x}%`, top: `${100 * y}%` });
    if (label) made.append(element("b", label));
    return made;
  };
  const label = (note) => [note.tag, note.dbh_cm && `${note.dbh_cm} cm`].filter(Boolean).join(" · ");
  const rings = noted(draft.path).map((note) => ring(note, "noted", label(note)));
  $("#rings").replaceChildren(...rings, ...(draft.x == null ? [] : [ring(draft, "tapped")]));
  showTreePhoto();
}

export function showTreePhoto() {
  if (draft) showPhoto($("#tap img"), draft.survey, draft.path);
}

form.oninput = () => {
  const typed = Object.fromEntries(FIELDS.map((name) => [name, form.elements[name].value]));
  change({ ...typed, status: form.elements.status.checked ? "dead" : null, typed: true });
  $("#clear").hidden = false;
};
$("#tap img").onclick = ({ clientX, clientY, target }) => {
  if (!target.src) return;
  const box = target.getBoundingClientRect(), share = (at, size) => Math.min(1, Math.max(0, at / size)).toFixed(5);
  change({ x: share(clientX - box.left, box.width), y: share(clientY - box.top, box.height) });
  showTree(plot);
};
