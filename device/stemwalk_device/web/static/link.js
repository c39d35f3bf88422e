// The link to the pole, which may lose, delay or repeat anything.

const TIMEOUT_MS = 4000, LONGEST_MS = 16000, RETRY_MS = 500;
const UNPAIRED = 401, LOCKED = 429, STILL_AT_IT = 503;
export const QUESTION = 428;

/** `pending` is the one action that the pole has not yet answered. It outlasts a reload. */
export const link = {
  code: localStorage.getItem("code"),
  pending: JSON.parse(sessionStorage.getItem("pending")),
  onUnpaired: () => {},
};

export class Refused extends Error {
  constructor(text, status) {
    super(text);
    this.status = status;
  }
}

/** The answer's JSON, or its bytes if `as` is "blob". */
export async function request(route, { form, as = "json", timeoutMs = TIMEOUT_MS } = {}) {
  const abort = new AbortController(), { code } = link;
  setTimeout(() => abort.abort(), timeoutMs);
  const response = await fetch(`page/${route}`, {
    method: form ? "POST" : "GET",
    headers: { Authorization: `Bearer ${code}` },
    body: form && JSON.stringify(form),
    signal: abort.signal,
  });
  const wasPaired = localStorage.getItem("code") === code;
  if (response.ok) {
    if (!wasPaired) localStorage.setItem("code", code);
    return response[as]();
  }
  const { error } = await response.json();
  // A lock says nothing of the code, so a phone that was paired waits it out.
  if (code === link.code && (response.status === UNPAIRED || (response.status === LOCKED && !wasPaired))) {
    if (wasPaired) localStorage.removeItem("code");
    link.code = null;
    link.onUnpaired(error);
  }
  throw new Refused(error, response.status);
}

export function queue(action, form) {
  // Not randomUUID, which a page on plain HTTP does not have.
  const id = [...crypto.getRandomValues(new Uint8Array(16))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
  link.pending = { action, form: { ...form, id } };
  sessionStorage.setItem("pending", JSON.stringify(link.pending));
}

/** Send the pending action until the pole answers, and give the state or the refusal. Its id makes that safe. */
export async function deliver(onSilence) {
  const { action, form } = link.pending;
  for (let timeoutMs = TIMEOUT_MS; ; ) {
    try {
      if (link.code) return { answer: await request(action, { form, timeoutMs }) };
    } catch (error) {
      if (error instanceof Refused && ![UNPAIRED, LOCKED, STILL_AT_IT].includes(error.status)) return { refusal: error };
      if (error.name === "AbortError") timeoutMs = Math.min(2 * timeoutMs, LONGEST_MS);
      onSilence();
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

export function delivered() {
  link.pending = null;
  sessionStorage.removeItem("pending");
}

/** A photo needs the pairing code, which an <img> cannot send. One that did not come is asked for at the next call. */
export async function showPhoto(image, survey, path) {
  const route = path ? `preview/${[survey, ...path.split("/")].map(encodeURIComponent).join("/")}` : "";
  if (image.dataset.route === route) return;
  image.dataset.route = route;
  URL.revokeObjectURL(image.src);
  image.removeAttribute("src"); // or the photo before would pass for this one
  if (!route) return;
  const came = await request(route, { as: "blob", timeoutMs: 2 * TIMEOUT_MS }).catch((error) => error);
  if (image.dataset.route !== route) return;
  if (came instanceof Blob) image.src = URL.createObjectURL(came);
  else if (came.status !== 404) delete image.dataset.route;
}
