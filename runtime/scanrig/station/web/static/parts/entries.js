// Fields and switches that send a value.

import { h, live, refresh } from "../dom.js";
import { parseNumber, short, words } from "../format.js";
import { hasRole, may } from "../state.js";
import { notify } from "./commands.js";
import { segments } from "./widgets.js";
import { declared } from "./wiring.js";

const [MOST_SEGMENT_LETTERS, SENT_FOR] = [30, 1500];

const typed = (value) => short(value).replace("−", "-");

/** A field that shows `read()` until it is typed in. Nothing is sent before Enter or the button. */
export function entry({ label, read, parse, send, role = "operator", action = "Set", hint }) {
  // Not for want of a connection: a moment without it must not take the field from under a hand.
  const disabled = !hasRole(role);
  const input = h("input", {
    "aria-label": label,
    placeholder: hint,
    autocomplete: "off",
    disabled,
  });
  const form = h("form.entry", { onsubmit }, input, h("button", { disabled }, action));
  let sending = false;

  async function onsubmit(event) {
    event.preventDefault();
    // What is shown is rounded, so sending it back untouched would be a change.
    if (sending || !form.classList.contains("edited")) return input.select();
    const value = parse(input.value);
    if ([value].flat().some(Number.isNaN)) return notify(`“${input.value}” is not a number.`);
    sending = true;
    if (await send(value)) form.classList.remove("edited");
    sending = false;
  }

  input.addEventListener("input", () => form.classList.add("edited"));
  input.addEventListener("focus", () => input.select());
  return live(form, () => {
    const text = read();
    if (form.classList.contains("edited") || input.value === text) return;
    input.value = text;
    if (document.activeElement === input) input.select();
  });
}

/** The control that suits a tag: two buttons for a bool, a choice for states, else a field. */
export function tagEntry(name, { label, read, send, role = "operator", action }) {
  const { kind, range, length, states } = declared(name);
  if (states?.length) return choice({ label, states, read, send, role, action });
  if (kind === "bool") return onOff(label, read, send, role);
  const common = { label, send, role, action };
  if (kind === "number") {
    const shown = () => (read() === null ? "" : typed(read()));
    const hint = range?.map(short).join(" to ");
    return entry({ ...common, read: shown, parse: parseNumber, hint });
  }
  function parse(text) {
    const numbers = text
      .trim()
      .split(/\s*;\s*|,?\s+/)
      .map(parseNumber);
    return numbers.length === 1 ? numbers[0] : numbers;
  }
  const shown = () => (length <= 8 && read()?.map(typed).join("; ")) || "";
  return entry({ ...common, read: shown, parse, hint: `One number, or ${length}` });
}

/** A button for each of a few states, or a list of many. `read()` is an index; a name is sent. */
function choice({ label, states, read, send, role, action = "Set" }) {
  const present = () => states[read()];
  if (states.join("    ").length <= MOST_SEGMENT_LETTERS) {
    const options = states.map((name) => [name, name]);
    return segments(label, options, present, send, () => !may(role));
  }
  const disabled = !hasRole(role);
  const options = states.map((name) => h("option", { value: name }, name));
  const list = h("select", { "aria-label": label, disabled }, options);
  // Arrow keys walk through a list, so nothing is sent before the button.
  const form = h("form.entry", { onsubmit }, list, h("button", { disabled }, action));

  async function onsubmit(event) {
    event.preventDefault();
    if (list.value && (await send(list.value))) form.classList.remove("edited");
  }

  list.addEventListener("input", () => form.classList.add("edited"));
  return live(form, () => {
    const wanted = present() ?? "";
    if (!form.classList.contains("edited") && list.value !== wanted) list.value = wanted;
  });
}

/** The button of a momentary tag. One scan is too short to see, so it says when it was taken. */
export function pushButton(label, send) {
  let takenAt = -Infinity;
  async function onclick() {
    if (await send(true)) takenAt = performance.now();
    refresh();
    setTimeout(refresh, SENT_FOR);
  }
  const text = () => (performance.now() - takenAt < SENT_FOR ? "Pressed" : "Press");
  return h("button", { title: label, disabled: () => !may("operator"), onclick }, text);
}

/** The control that suits a block's parameter. A table can only change in the project file. */
export function settingEntry(label, { role, choices }, read, send) {
  if (choices.length) {
    const options = choices.map((choice) => [choice, words(String(choice))]);
    return segments(label, options, read, send, () => !may(role));
  }
  if (typeof read() === "boolean") return onOff(label, read, send, role);
  if (read()?.constructor === Object) return h("span.quiet", "In the project file");
  function shown() {
    const value = read();
    if (typeof value === "number") return typed(value);
    return typeof value === "string" ? value : value === null ? "" : JSON.stringify(value);
  }
  function parse(text) {
    if (typeof read() === "string") return text;
    if (!Number.isNaN(parseNumber(text))) return parseNumber(text);
    try {
      return JSON.parse(text.trim() || "null");
    } catch {
      // A duration such as 5min. The station says so if it is anything else.
      return text.trim();
    }
  }
  return entry({ label, read: shown, parse, send, role, hint: "not set" });
}

const onOff = (label, read, send, role) =>
  segments(
    label,
    [
      [false, "Off"],
      [true, "On"],
    ],
    read,
    send,
    () => !may(role),
  );
