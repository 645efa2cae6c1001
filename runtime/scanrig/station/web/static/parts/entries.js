// Fields and switches that send a value.

import { h, live, refresh, when } from "../dom.js";
import { isAmbiguous, notANumber, parseNumber, plain, short, words } from "../format.js";
import { hasRole, may } from "../state.js";
import { notify } from "./commands.js";
import { wordsOf } from "./naming.js";
import { confirm, segments } from "./widgets.js";
import { declared } from "./wiring.js";

const [MOST_SEGMENT_LETTERS, SENT_FOR] = [30, 1500];

const ABANDONED_AFTER = 30_000;

const typed = (value) => (Number.isInteger(value) ? String(value) : short(value).replace("−", "-"));

/** A typed number. Anything else throws an Error that says why. */
function numberIn(text) {
  const number = parseNumber(text);
  if (Number.isNaN(number)) throw new Error(notANumber(text));
  return number;
}

/**
 * Mark a form as edited for as long as somebody is at it. Gives the function that ends this, after
 * which the field shows the real value again. Escape, leaving it and letting it lie end it too.
 */
function watchEdits(form, field) {
  let timer;
  const isEdited = () => form.classList.contains("edited");
  // What is marked as one entry may have more to it than the field, such as the time of a force.
  const whole = () => form.closest("[data-one-entry]") ?? form;
  // Not every browser gives the focus to a button, so a press must leave it in the field.
  const keepFocus = (event) => event.target.closest("button") && event.preventDefault();
  const leave = (event) => whole().contains(event.relatedTarget) || end();

  function end() {
    clearTimeout(timer);
    whole().removeEventListener("mousedown", keepFocus);
    whole().removeEventListener("focusout", leave);
    form.classList.remove("edited");
    // The focus also leaves a field that a refresh is taking off the page.
    queueMicrotask(refresh);
  }

  field.addEventListener("input", () => {
    form.classList.add("edited");
    whole().addEventListener("mousedown", keepFocus);
    whole().addEventListener("focusout", leave);
    clearTimeout(timer);
    timer = setTimeout(() => {
      if (form.isConnected) notify(`“${field.value}” was not sent, and has been cleared.`);
      end();
    }, ABANDONED_AFTER);
  });
  form.addEventListener("keydown", (event) => {
    if (event.key !== "Escape" || !isEdited()) return;
    event.stopPropagation();
    end();
  });
  return end;
}

/** Ask before one number takes the place of several. */
const mayFlatten = (label, length, number) =>
  confirm(
    `Set all ${length} elements to ${plain(number)}?`,
    `${label} then has the same value everywhere.`,
    "Set all",
  );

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
  const endEdit = watchEdits(form, input);
  /** The text that is on its way. A second Enter must not send it twice. */
  let sending;

  async function onsubmit(event) {
    event.preventDefault();
    // What is shown is rounded, so sending it back untouched would be a change.
    if (sending === input.value || !form.classList.contains("edited")) return input.select();
    const text = input.value;
    sending = text;
    try {
      await send(parse(text));
    } catch (error) {
      notify(error.message);
    }
    if (sending === text) sending = undefined;
    // On a slow link the next value may have been typed by now.
    if (input.value === text) endEdit();
  }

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
  if (kind === "bool") return onOff(label, read, send, role, wordsOf(name));
  const common = { label, send, role, action };
  if (kind === "number") {
    const shown = () => (read() === null ? "" : typed(read()));
    const hint = range?.map(short).join(" to ");
    return entry({ ...common, read: shown, parse: numberIn, hint });
  }
  function parse(text) {
    const parts = text.trim().split(/\s*;\s*|,?\s+/);
    if (length > 1 && parts.length === 1 && text.includes(",")) {
      const [several, one] = [text.replaceAll(",", "; "), text.replace(",", ".")];
      throw new Error(`“${text}” can be read in two ways. Type ${several} or ${one}.`);
    }
    return parts.length === 1 ? numberIn(parts[0]) : parts.map(numberIn);
  }
  const sendAll = async (value) =>
    (Array.isArray(value) || length === 1 || (await mayFlatten(label, length, value))) &&
    send(value);
  const shown = () => (length <= 8 && read()?.map(typed).join("; ")) || "";
  return entry({ ...common, read: shown, parse, send: sendAll, hint: `One number, or ${length}` });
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
    if (list.value) await send(list.value);
    endEdit();
  }

  const endEdit = watchEdits(form, list);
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
  if (Array.isArray(read()) && read()[0]?.constructor === Object) {
    return rowEntries(label, role, read, send);
  }
  function shown() {
    const value = read();
    if (typeof value === "number") return typed(value);
    return typeof value === "string" ? value : value === null ? "" : JSON.stringify(value);
  }
  function parse(text) {
    if (typeof read() === "string") return text;
    if (isAmbiguous(text) || !Number.isNaN(parseNumber(text))) return numberIn(text);
    try {
      return JSON.parse(text.trim() || "null");
    } catch {
      // A duration such as 5min. The station says so if it is anything else.
      return text.trim();
    }
  }
  async function sendAll(value) {
    const flattens = typeof value === "number" && Array.isArray(read()) && read().length > 1;
    return (!flattens || (await mayFlatten(label, read().length, value))) && send(value);
  }
  return entry({ label, read: shown, parse, send: sendAll, role, hint: "not set" });
}

/** Fields for a list of tables, such as stages. Each sends the whole list, with its own change. */
function rowEntries(label, role, read, send) {
  function cell(at, key) {
    const mine = () => read()[at]?.[key] ?? null;
    const sendMine = (to) =>
      send(read().map((row, place) => (place === at ? { ...row, [key]: to } : row)));
    const name = `${label} ${at + 1} ${key}`;
    const numbers = () => [mine() ?? []].flat();
    if (typeof mine() === "string") return h("strong", mine);
    if (!numbers().every(Number.isFinite)) {
      return settingEntry(name, { role, choices: [] }, mine, sendMine);
    }
    function parse(text) {
      if (!text.trim()) return null;
      const parts = text.split(";").map((it) => numberIn(it.trim()));
      return parts.length > 1 || Array.isArray(mine()) ? parts : parts[0];
    }
    const shown = () => numbers().map(typed).join("; ");
    return entry({ label: name, read: shown, parse, send: sendMine, role, hint: "not set" });
  }
  const cells = (row, at) => Object.keys(row).map((key) => [h("code", key), cell(at, key)]);
  const rows = () => read().map((row, at) => h(".cells", cells(row, at)));
  return when(h(".rows"), () => read().length, rows);
}

const onOff = (label, read, send, role, [off, on] = ["Off", "On"]) =>
  segments(
    label,
    [
      [false, off],
      [true, on],
    ],
    read,
    send,
    () => !may(role),
  );
