// A block's actions: a button for each, with a field for each argument.

import { h, when } from "../dom.js";
import { duration, isAmbiguous, notANumber, parseNumber, short, words } from "../format.js";
import { hasRole, may, state } from "../state.js";
import { command, notify } from "./commands.js";

/**
 * @typedef {object} Argument As the status gives it.
 * @property {"number" | "integer" | "bool" | "duration" | "text" | "choice"} kind
 * @property {string} description
 * @property {string} unit
 * @property {(number | null)[] | null} range An open end is null.
 * @property {string[]} choices
 * @property {number | boolean | string | null} default
 *
 * @typedef {object} Field
 * @property {HTMLElement} element
 * @property {() => number | boolean | string} read Throws an Error for what cannot be sent.
 */

/**
 * The controls for all of a block's actions. Those with no arguments share a row.
 * @param {string} block
 */
export function actionsOf(block) {
  const keys = Object.keys(state.project.blocks[block].actions);
  return h(".actions", keys.map((key) => actionForm(block, key)));
}

/**
 * The control for one action. It is built anew when the arguments change, and only then.
 * @param {string} block
 * @param {string} key
 */
export function actionForm(block, key) {
  const name = `${block}.${key}`;
  const declared = state.project.blocks[block].actions[key];
  const present = () => state.status.actions[name] ?? declared;
  const hindrance = () =>
    hasRole(declared.role) ? (present().refusal ?? "") : `it needs an ${declared.role}`;

  /** @param {string} json */
  function form(json) {
    const fields = Object.entries(JSON.parse(json)).map(([argument, about]) => ({
      argument,
      ...field(argument, about),
    }));
    let sending = false;

    /** @param {Event} event */
    async function onsubmit(event) {
      event.preventDefault();
      if (sending) return;
      let args;
      try {
        args = Object.fromEntries(fields.map(({ argument, read }) => [argument, read()]));
      } catch (error) {
        return notify(/** @type {Error} */ (error).message);
      }
      sending = true;
      await command({ do: "act", name, args });
      sending = false;
    }

    const disabled = () => !may(declared.role) || Boolean(hindrance());
    const title = () => (hindrance() ? `Not now: ${hindrance()}` : declared.description);
    const button = h("button", { disabled, title }, words(key));
    const attributes = { onsubmit, "aria-label": declared.description };
    if (!fields.length) return h("form", attributes, button);
    const elements = fields.map((it) => it.element);
    return h("form.with-fields", attributes, elements, h(".tools", button, h("small", title)));
  }

  return when(h(".action"), () => JSON.stringify(present().arguments), form);
}

/**
 * The labelled field for one argument.
 * @param {string} name
 * @param {Argument} argument
 * @returns {Field}
 */
export function field(name, argument) {
  const { kind, unit, description } = argument;
  const control = kind === "choice" || kind === "bool" ? menu(argument) : box(argument);
  const facts = [description, limits(argument)].filter(Boolean).join(" · ");
  const label = words(name) + (unit ? ` (${unit})` : "");

  function read() {
    const text = control.value;
    if (kind === "text") return text;
    if (!text.trim()) throw new Error(`“${words(name)}” needs a value.`);
    if (kind === "choice") return text;
    if (kind === "bool") return text === "true";
    const number = parseNumber(text);
    if (!Number.isNaN(number)) return number;
    // Such as 5min. The station says so if it is anything else.
    if (kind === "duration" && !isAmbiguous(text)) return text.trim().replace(",", ".");
    throw new Error(notANumber(text));
  }

  control.setAttribute("aria-label", label);
  return { element: h("label.setting", h("span", label), control, facts && h("small", facts)), read };
}

/**
 * A list to choose from. With no default, nothing is chosen for the operator.
 * @param {Argument} argument
 * @returns {HTMLSelectElement}
 */
function menu({ kind, choices, default: first }) {
  const options = kind === "bool" ? ["false", "true"] : choices;
  /** @param {string} value */
  const text = (value) => (kind === "bool" ? (value === "true" ? "Yes" : "No") : words(value));
  return h(
    "select",
    first === null && h("option", { value: "" }, "Choose…"),
    options.map((value) => h("option", { value, selected: value === String(first) }, text(value))),
  );
}

/**
 * A box to type in. The default is shown whole, since it is sent as it stands.
 * @param {Argument} argument
 * @returns {HTMLInputElement}
 */
function box({ kind, default: first }) {
  const value = kind === "duration" && typeof first === "number" ? `${first}s` : (first ?? "");
  const placeholder = kind === "duration" && "Such as 30s or 5min";
  return h("input", { value: String(value), placeholder, autocomplete: "off" });
}

/** @param {Argument} argument */
function limits({ kind, range }) {
  const spell = kind === "duration" ? duration : short;
  const [low, high] = (range ?? []).map((end) => end !== null && spell(end));
  return low && high ? `${low} to ${high}` : low ? `at least ${low}` : high && `at most ${high}`;
}
