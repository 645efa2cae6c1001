// A sequence on the screen: its steps, what it waits for, its buttons, and the bar of prompts.

import { each, h, when } from "../dom.js";
import { plain, words } from "../format.js";
import { controlOf, hasRole, may, state } from "../state.js";
import { actionForm, field } from "./actions.js";
import { command, notify, set } from "./commands.js";
import { confirm } from "./widgets.js";

/**
 * An entry of `status.sequences`.
 * @typedef {object} SequenceStatus
 * @property {string} state
 * @property {string | null} step The active step, or the one in which it ended.
 * @property {number} visit
 * @property {number} step_time
 * @property {number | null} times_out_in
 * @property {string} cause
 * @property {string | null} prompt
 * @property {{ kind: string, text: string, met: boolean | null }[]} waits_for
 * @property {string} bad_data
 * @property {string | null} [batch]
 * @property {Record<string, number | boolean | string | null>} values
 *
 * @typedef {{ name: string, description: string }} Step
 */

// A new prompt appears where the last one was. The second half of a double click must miss it.
const DEAF_FOR = 800;
// What cannot be resumed is asked about first.
/** @type {Record<string, string>} */
const FINAL = {
  stop: "It cannot be resumed, only reset and started from its first step.",
  abort: "It cannot be resumed, only reset and started from its first step.",
  skip: "The step ends now, whatever it is waiting for.",
};
/** @type {SequenceStatus} */
const UNKNOWN = {
  state: "unknown",
  step: null,
  visit: 0,
  step_time: 0,
  times_out_in: null,
  cause: "",
  prompt: null,
  waits_for: [],
  bad_data: "",
  values: {},
};

/** The names of the project's sequences. */
export const sequenceNames = () => Object.keys(state.project.sequences);

/** @param {string} name */
export const sequenceTitle = (name) => state.project.sequences[name].description || name;

/**
 * How a sequence stands. While control cannot be heard, that is unknown.
 * @param {string} name
 * @returns {SequenceStatus}
 */
export const sequenceStatus = (name) =>
  (state.connected && state.status.control !== "down" && state.status.sequences[name]) || UNKNOWN;

/** @param {string} name */
const isActive = (name) => ["running", "held"].includes(sequenceStatus(name).state);

/**
 * Seconds as a stopwatch shows them: 1:05:09, or 5:09 within the first hour.
 * @param {number} seconds
 */
export function stopwatch(seconds) {
  const whole = Math.floor(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (/** @type {number} */ number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

/**
 * All that an operator needs of one sequence. It fits a card, a faceplate or a page.
 * @param {string} name
 */
export function sequencePanel(name) {
  const now = () => sequenceStatus(name);
  const trouble = () => [now().cause, now().bad_data].filter(Boolean).join(" · ");
  const phase = () => (isActive(name) ? "active" : now().state);
  return h(
    ".sequence",
    { "data-state": () => now().state },
    h(
      ".standing",
      h("span.mode", () => words(now().state)),
      h("strong", () => now().step && words(now().step ?? "")),
      h("span.quiet", () => timing(name)),
      h("a", { href: "#/batches", hidden: () => !now().batch }, () => `Batch ${now().batch}`),
    ),
    stepList(name),
    h("p.why", { hidden: () => !trouble(), "data-kind": () => !now().cause && "bad" }, trouble),
    awaited(name),
    when(h(".controls"), phase, (/** @type {string} */ it) => controls(name, it)),
  );
}

/** @param {string} name */
function timing(name) {
  const { step, step_time: time, times_out_in: left } = sequenceStatus(name);
  if (!step) return "";
  if (isActive(name) && controlOf(name) === "stopped") {
    return `${stopwatch(time)}, waiting for control to start`;
  }
  return stopwatch(time) + (left === null ? "" : ` · times out in ${stopwatch(Math.ceil(left))}`);
}

/** @param {string} name */
function stepList(name) {
  /** @type {Step[]} */
  const steps = state.project.sequences[name].steps;
  const active = () => (isActive(name) ? sequenceStatus(name).step : null);
  /** @param {Step} step */
  const item = (step) =>
    h(
      "li",
      { title: step.description, "aria-current": () => (active() === step.name ? "step" : null) },
      words(step.name),
    );
  const about = () => steps.find((step) => step.name === active())?.description;
  return [
    h("ol.steps", { "aria-label": "Steps" }, steps.map(item)),
    h("p", { hidden: () => !about() }, about),
  ];
}

/** @param {string} name */
function awaited(name) {
  const all = () => sequenceStatus(name).waits_for;
  /** @param {number} at */
  function line(at) {
    const met = () => (all()[at]?.met === null ? "unknown" : String(all()[at]?.met));
    const word = () => (all()[at]?.kind === "next" ? "Branch" : all()[at]?.met ? "Done" : "Waits for");
    return h("li", { "data-met": met }, h("span.quiet", word), " ", h("span", () => all()[at]?.text));
  }
  return each(h("ul.awaited"), () => [...all().keys()], line);
}

/**
 * @param {string} name
 * @param {string} phase "active", or else the state.
 */
function controls(name, phase) {
  if (phase === "unknown") return undefined;
  if (phase === "idle") return h(".actions", actionForm(name, "start"));
  if (phase !== "active") {
    return h(".tools", button(name, "reset"), phase === "stopped" && button(name, "abort"));
  }
  const parameters = Object.keys(state.project.sequences[name].parameters);
  return [
    h(".tools", ["hold", "resume", "stop", "abort"].map((key) => button(name, key))),
    parameters.length > 0 &&
      h("details", h("summary", "Parameters"), parameters.map((key) => parameter(name, key))),
    hasRole("engineer") &&
      h(
        "details",
        h("summary", "Skip or jump"),
        h(".actions", button(name, "skip"), actionForm(name, "jump")),
      ),
  ];
}

/**
 * @param {string} name
 * @param {string} key An action that needs no argument.
 */
function button(name, key) {
  const { role, description } = state.project.blocks[name].actions[key];
  const refusal = () => state.status.actions[`${name}.${key}`]?.refusal;
  async function onclick() {
    const { step, visit } = sequenceStatus(name);
    const question = `${words(key)} ${key === "skip" ? `the step ${step} of ` : ""}${name}?`;
    if (FINAL[key] && !(await confirm(question, FINAL[key], words(key)))) return;
    await command({ do: "act", name: `${name}.${key}`, args: key === "skip" ? { visit } : {} });
  }
  const disabled = () => !may(role) || Boolean(refusal());
  const title = () => (refusal() ? `Not now: ${refusal()}` : description);
  return h("button", { disabled, title, onclick }, words(key));
}

/**
 * A parameter of the run that is going on, with a field to change it.
 * @param {string} name
 * @param {string} key
 */
function parameter(name, key) {
  const argument = state.project.blocks[name].actions.start.arguments[key];
  /** @param {string} json */
  function form(json) {
    const { element, read } = field(key, { ...argument, default: JSON.parse(json) });
    const onsubmit = submitting(() => set(`${name}.${key}`, read()));
    const send = h("button", { disabled: () => !may("operator") }, "Set");
    return h("form.parameter", { onsubmit }, element, send);
  }
  return when(h(".action"), () => JSON.stringify(sequenceStatus(name).values[key] ?? null), form);
}

/**
 * A form's handler. What cannot be read from its fields is shown, and nothing is sent.
 * @param {() => Promise<unknown>} send
 */
function submitting(send) {
  return async (/** @type {Event} */ event) => {
    event.preventDefault();
    try {
      await send();
    } catch (error) {
      notify(/** @type {Error} */ (error).message);
    }
  };
}

/** The prompts that wait for an answer. The frame shows them above every page. */
export function promptBar() {
  const asking = () => sequenceNames().filter((name) => sequenceStatus(name).prompt);
  /** @param {string} name */
  const keyOf = (name) => `${name} ${sequenceStatus(name).visit} ${sequenceStatus(name).prompt}`;
  const attributes = { "aria-label": "Prompts", "aria-live": "polite" };
  return each(h("section.prompts", attributes), asking, prompt, keyOf);
}

/** @param {string} name */
function prompt(name) {
  const { prompt: text, visit } = sequenceStatus(name);
  const action = `${name}.confirm`;
  const asked = state.status.actions[action]?.arguments.value;
  const answer = asked && field("value", asked);
  const shownAt = performance.now();
  const disabled = () => !may("operator") || performance.now() - shownAt < DEAF_FOR;
  const onsubmit = submitting(() => {
    const args = answer ? { visit, value: answer.read() } : { visit };
    return command({ do: "act", name: action, args });
  });
  return h(
    "form.prompt",
    { onsubmit, "aria-label": `Prompt of ${name}` },
    h("code", name),
    h("strong", plain(text)),
    answer?.element,
    h("button.primary", { disabled }, "Confirm"),
  );
}
