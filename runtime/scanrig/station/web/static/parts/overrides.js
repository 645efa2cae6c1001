// What people have put in the place of control: forces, an output's own manual mode, and requests
// that wait. Each has a part on the faceplate, and those that could surprise a strip on every page.

import { each, h, refresh } from "../dom.js";
import { duration, notANumber, parseNumber, words } from "../format.js";
import { may, state, wall } from "../state.js";
import { command, notify, set, settling, steady } from "./commands.js";
import { tagEntry } from "./entries.js";
import { toldWithUnit, waitingText, wordsOf } from "./naming.js";
import { opener } from "./opening.js";
import { confirm, segments } from "./widgets.js";
import { declared, titleOf } from "./wiring.js";

/** @type {[number | null, string][]} */
const FORCE_TIMES = [
  [600, "10 min"],
  [3600, "1 h"],
  [8 * 3600, "8 h"],
  [null, "No limit"],
];
const [USUAL_FORCE_SECONDS, USUAL_RUN_SECONDS] = [3600, 10];
const MOST_LISTED = 8;

/** @param {number} until On the scan's clock. */
const timeLeft = (until) => `${duration(Math.ceil(wall(until) - state.status.time))} left`;

/** @param {string} name */
function forceText(name) {
  const force = state.status.forces[name];
  if (!force) return "";
  return toldWithUnit(name, force.value) + (force.until === null ? "" : `, ${timeLeft(force.until)}`);
}

/** The strip that lists the forces. */
export function forcesStrip() {
  const names = () => Object.keys(state.status.forces);
  /** @param {string} name */
  const chip = (name) => opener("button", { tag: name }, () => `${name} = ${forceText(name)}`);

  /** @param {string} name */
  function fate(name) {
    const request = state.status.waiting[name];
    return `${titleOf(name)} ${request ? `goes to ${toldWithUnit(name, request.value)}` : "is no longer forced"}.`;
  }

  async function releaseAll() {
    const asked = names();
    const more = asked.length > MOST_LISTED ? [`And ${asked.length - MOST_LISTED} more.`] : [];
    const detail = [...asked.slice(0, MOST_LISTED).map(fate), ...more].join(" ");
    if (!(await confirm("Release every force?", detail, "Release"))) return;
    if (names().every((name) => asked.includes(name))) command({ do: "unforce" });
    else notify("Nothing was released: another tag has been forced meanwhile.");
  }

  return h(
    "section.forces",
    { "aria-label": "Forces", hidden: () => !names().length },
    h("strong", "FORCED"),
    each(h(".chips"), names, chip),
    h("button", { disabled: () => !may("engineer"), onclick: releaseAll }, "Release all"),
  );
}

/** The strip that lists the waiting requests. Those behind a force are in the other one. */
export function waitingStrip() {
  const names = () =>
    Object.keys(state.status.waiting).filter((name) => state.status.waiting[name].by !== "force");
  /** @param {string} name */
  const chip = (name) =>
    opener("button", { tag: name }, titleOf(name), " → ", () =>
      toldWithUnit(name, state.status.waiting[name]?.value),
    );
  return h(
    "section.forces.requests",
    { "aria-label": "Waiting requests", hidden: () => !names().length },
    h("strong", "WAITING"),
    each(h(".chips"), names, chip),
  );
}

/**
 * @param {string} name
 * @param {string} label
 * @param {() => boolean} [hidden]
 */
function withdrawButton(name, label, hidden) {
  const disabled = () => !may("operator") || settling();
  return h("button", { hidden, disabled, onclick: () => steady({ do: "withdraw", name }) }, label);
}

/**
 * Says what waits on a tag, and offers to withdraw it. It takes no room while nothing does.
 * @param {string} name
 */
export function waitingLine(name) {
  // To withdraw a forced setpoint's own value would make the forced one last for ever.
  const isSetpoint = () => state.status.waiting[name]?.by === "force" && !declared(name).output;
  return h(
    ".request",
    { role: "status", hidden: () => !waitingText(name) },
    h("span", () => waitingText(name)),
    withdrawButton(name, "Withdraw", isSetpoint),
  );
}

/**
 * The mode and the timed run of an output that has `manual = true`, around its `setter`.
 * @param {string} name
 * @param {HTMLElement} setter
 */
export function ownManual(name, setter) {
  if (!declared(name).manual) return setter;
  const own = () => state.status.own_manual[name];
  const isTimed = () => typeof own()?.until === "number";
  // While its block has it in manual, a pressed "Auto" would say the opposite of what is so.
  const isByBlock = () => !own() && state.status.manual.includes(name);
  const modes = segments(
    `Mode of ${titleOf(name)}`,
    ["manual", "auto"].map((mode) => [mode, words(mode)]),
    () => (own() ? "manual" : "auto"),
    (/** @type {string} */ mode) => set(`${name}.mode`, mode),
    () => !may("operator"),
  );
  return h(
    ".stack",
    h(".stack", { hidden: isByBlock }, modes),
    setter,
    timedRun(name),
    h(
      ".request",
      { hidden: () => !isTimed() },
      h("span", () => isTimed() && `Timed run: ${timeLeft(own().until)}`),
      withdrawButton(name, "End now"),
    ),
  );
}

/** @param {string} name */
function timedRun(name) {
  const { kind, states, unit } = declared(name);
  const time = h("input", { "aria-label": "Seconds to run", value: USUAL_RUN_SECONDS });
  const about = { "aria-label": "Value to run at", placeholder: unit || "Value" };
  const options = states.map((/** @type {string} */ it) => h("option", it));
  const level = kind !== "bool" && h(states.length ? "select" : "input", about, options);
  const seconds = () => parseNumber(time.value);

  /** @param {Event} event */
  function onsubmit(event) {
    event.preventDefault();
    if (Number.isNaN(seconds())) return notify(notANumber(time.value));
    const value = !level || (states.length ? level.value : parseNumber(level.value));
    if (Number.isNaN(value)) return notify(notANumber(level.value));
    command({ do: "act", name: `${name}.run_for`, args: { duration: seconds(), value } });
  }

  const verb = level ? "Run" : wordsOf(name)[1];
  const label = () => `${verb} for ${seconds() > 0 ? `${seconds()} s` : "…"}`;
  const button = h("button", { disabled: () => !may("operator") }, label);
  time.addEventListener("input", refresh);
  return h("form.entry.timed", { onsubmit }, level && [level, "for"], time, "s", button);
}

/**
 * The part of a faceplate from which an engineer forces a tag.
 * @param {string} name
 */
export function forceSection(name) {
  /** @type {number | null} */
  let chosen = USUAL_FORCE_SECONDS;
  const forced = () => state.status.forces[name];

  /**
   * @param {unknown} value
   * @param {number | null} seconds
   */
  async function force(value, seconds = chosen) {
    const lasts = seconds ? `for ${duration(seconds)} from now` : "until it is released";
    const detail = `The value stands in for the real one ${lasts}. Limits and interlocks still hold.`;
    const sure = await confirm(`Force ${name} to ${toldWithUnit(name, value)}?`, detail, "Force");
    return sure && command({ do: "force", name, value, duration: seconds });
  }

  /** @param {number | null} seconds */
  async function choose(seconds) {
    const typing = element.querySelector(".edited");
    if (!forced() || typing || (await force(forced().value, seconds))) chosen = seconds;
  }

  // A force that is under way has a time left, which is none of the choices.
  function shown() {
    if (!forced() || element.querySelector(".edited")) return chosen;
    return forced().until === null ? null : undefined;
  }
  const release = { hidden: () => !forced(), onclick: () => command({ do: "unforce", name }) };
  const read = () => forced()?.value ?? null;
  const element = h(".stack", { "data-one-entry": true });
  element.append(
    h("p", { hidden: () => !forced() }, "Forced to ", () => forceText(name), "."),
    segments("Force for", FORCE_TIMES, shown, choose, () => !may("engineer")),
    tagEntry(name, { label: "Forced value", read, send: force, role: "engineer", action: "Force" }),
    h("button", release, "Release"),
  );
  return h("details", { open: Boolean(forced()) }, h("summary", "Force"), element);
}
