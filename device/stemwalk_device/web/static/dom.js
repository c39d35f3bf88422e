// Whatever came from the pole is set as text, never as HTML.

export const $ = (selector) => document.querySelector(selector);
export const all = (selector) => [...document.querySelectorAll(selector)];

export function element(name, text, properties = {}) {
  return Object.assign(document.createElement(name), { textContent: text }, properties);
}

export function button(text, onclick) {
  return element("button", text, { type: "button", onclick });
}

export function paint(selector, className, textContent) {
  Object.assign($(selector), { className, textContent });
}
