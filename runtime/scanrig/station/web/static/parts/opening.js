// Which faceplate is open.

import { h, refresh } from "../dom.js";

/** `{ tag }` or `{ block }`, or undefined. */
export let opened;
let origin;

/** An element that opens a faceplate. */
export function opener(selector, subject, ...content) {
  return h(selector, { onclick: (event) => open(subject, event.currentTarget) }, ...content);
}

export function open(subject, from) {
  if (!from.closest(".faceplate")) origin = from;
  opened = subject;
  refresh();
  document.querySelector(".faceplate")?.focus();
  // The page has made room for the faceplate, which may have pushed this out of view.
  origin?.scrollIntoView({ block: "nearest", inline: "nearest" });
}

/** Close it, and give the focus back to what opened it. */
export function close() {
  opened = undefined;
  refresh();
  origin?.focus();
}

addEventListener("keydown", (event) => {
  if (event.key === "Escape" && opened && !document.querySelector("dialog")) close();
});
