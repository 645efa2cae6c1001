// The probes and pumps that can be calibrated, and the guide through each calibration under way.

import { each, h, refresh, when } from "../dom.js";
import { moment, notANumber, number, parseNumber, short, words } from "../format.js";
import { command, notify, settling, steady } from "../parts/commands.js";
import { value } from "../parts/readouts.js";
import { card, confirm, table } from "../parts/widgets.js";
import { may, state, wall } from "../state.js";

const USUAL_RUN = 60;
const OPTIONS = { temperature: "Temperature of the buffers (°C)", density: "Density of the liquid" };

/** @param {string} name */
const statusOf = (name) => state.status.calibrations[name];

/** @param {string} name */
const titleOf = (name) => {
  const { description } = state.project.tags[name];
  return description && description.toLowerCase() !== name ? `${description} (${name})` : description || name;
};

/** @type {(name: string, step: string) => boolean} */
const can = (name, step) => may("operator") && !settling() && Boolean(statusOf(name)?.steps.includes(step));

/**
 * A labelled box for a number. `read` throws an Error for anything else.
 * @param {string} label
 * @param {number | null} first
 */
export function numberField(label, first = null) {
  const box = h("input", { value: first ?? "", inputmode: "decimal", autocomplete: "off" });
  function read() {
    const typed = parseNumber(box.value);
    if (Number.isNaN(typed)) throw new Error(notANumber(box.value));
    return typed;
  }
  return { element: h("label", h("span", label), box), box, read };
}

/**
 * A form that gives one command at a time.
 * @param {() => object} body Throws an Error for what cannot be sent.
 * @param {any[]} content
 * @param {() => void} onDone
 */
export function commandForm(body, content, onDone = () => {}) {
  let sending = false;
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (sending) return;
    sending = true;
    try {
      if (await command(body())) onDone();
    } catch (error) {
      notify(/** @type {Error} */ (error).message);
    }
    sending = false;
  }
  return h("form.fields", { onsubmit }, content);
}

/**
 * The guides, and under them the list.
 * @param {(name: string) => boolean} isShown
 */
export function calibrations(isShown) {
  const names = () => Object.keys(state.status.calibrations).filter(isShown);
  const headings = ["Tag", "Value#", "In force", "By~", "Due", ""];
  const empty = 'No tag has the key "calibration".';
  return [
    each(h(".page.guides"), () => names().filter((it) => statusOf(it).procedure), guide),
    card("Calibration", table(headings, names, cells, /** @type {any} */ ({ empty }))),
  ];
}

/** @param {string} name */
function cells(name) {
  const used = () => statusOf(name).in_force;
  function due() {
    const { is_due, due_at } = statusOf(name);
    return is_due ? "Now" : due_at && moment(wall(due_at));
  }
  const ending = () => (["", "accepted"].includes(statusOf(name).ending) ? "" : `The last try was ${statusOf(name).ending}.`);
  const options = Object.entries(statusOf(name).options).map(([key, first]) => ({
    key,
    ...numberField(OPTIONS[/** @type {keyof OPTIONS} */ (key)], first),
  }));
  const start = () => ({
    do: "calibrate",
    name,
    step: "start",
    ...Object.fromEntries(options.map(({ key, read }) => [key, read()])),
  });
  async function undo() {
    const detail = `“${used().text}” is dropped, and what was in force before it acts at once.`;
    if (await confirm(`Undo the calibration of ${name}?`, detail, "Undo")) give(name, "undo");
  }
  const corrects = ["ph", "linear"].includes(statusOf(name).kind);
  return [
    titleOf(name),
    value(name),
    h("div", h("p", () => words(used()?.text ?? "not calibrated")), h("small.quiet", ending)),
    h("span.quiet", () => used() && [used().by, used().time && moment(used().time)].filter(Boolean).join(", ")),
    h("span", { "data-outside": () => statusOf(name).is_due }, due),
    commandForm(start, [
      options.map((it) => it.element),
      h("button", { disabled: () => !can(name, "start"), "aria-label": `Calibrate ${name}` }, "Calibrate"),
      corrects && stepButton(name, "correct", "Correct by a sample"),
      stepButton(name, "undo", "Undo", undo),
    ]),
  ];
}

/** @type {(name: string, step: string) => Promise<void>} */
const give = (name, step) => steady({ do: "calibrate", name, step });

/**
 * @param {string} name
 * @param {string} step
 * @param {string} label
 * @param {() => unknown} onclick
 */
function stepButton(name, step, label, onclick = () => give(name, step)) {
  return h("button", { type: "button", disabled: () => !can(name, step), onclick }, label);
}

/** @param {string} name */
function guide(name) {
  // The card outlives its procedure by a moment.
  let last = statusOf(name).procedure;
  const now = () => (last = statusOf(name)?.procedure ?? last);
  const isPump = statusOf(name).kind === "pump";
  const takes = () => ["run", "point"].find((step) => statusOf(name)?.steps.includes(step));
  const passes = () => now().checks.every((/** @type {any} */ it) => it.ok);
  const holds = last.is_correction ? "The loops go on" : isPump ? "The pump runs only when told here" : "Its loops are held";
  const reading = () => (now().reading === null ? "– – –" : number(now().reading));
  const accept = { disabled: () => !can(name, "accept") || !passes(), onclick: () => give(name, "accept") };
  const rows = (/** @type {string} */ key) => () => now()[key].map((/** @type {any} */ it, /** @type {number} */ at) => JSON.stringify([it, at]));

  const content = h(
    ".guide",
    h(
      ".stack",
      h("p.instruction", { role: "status" }, () => now().instruction),
      !isPump && h("p", h("span.quiet", "Reading, uncalibrated "), h("strong.reading", reading)),
      h("progress", { "aria-label": "Progress", hidden: () => now().progress === null, value: () => now().progress ?? 0 }),
      when(h("div"), () => takes() && `${takes()} ${now().points.length}`, () => entry(name, takes(), now())),
      h(".tools", h("button.primary", accept, "Accept"), stepButton(name, "back", "Back"), stepButton(name, "abandon", "Abandon")),
    ),
    table(isPump ? ["Told#", "Gave#"] : ["True#", "Read#"], rows("points"), pointCells, /** @type {any} */ ({ empty: "No point yet." })),
    table(["Result", "Value#", "Limits#", ""], rows("checks"), checkCells, /** @type {any} */ ({ empty: "No result yet." })),
  );
  const title = `${last.is_correction ? "Correcting" : "Calibrating"} ${titleOf(name)}`;
  return card(title, content, h("span.quiet", [holds, last.by && `begun by ${last.by}`].filter(Boolean).join(" · ")));
}

/**
 * The form for the next point or timed run.
 * @param {string} name
 * @param {string | undefined} step
 * @param {any} procedure
 */
function entry(name, step, procedure) {
  const asked = numberField(procedure.asks, procedure.suggested);
  const seconds = step === "run" ? numberField("For (s)", USUAL_RUN) : undefined;
  const label = step === "run" ? "Run the pump" : procedure.stage === "asking" ? "Enter" : "Take the point";
  const body = () => ({ do: "calibrate", name, step, value: asked.read(), duration: seconds?.read() });
  const button = h("button", { disabled: () => !may("operator") }, label);
  return commandForm(body, [asked.element, seconds?.element, button], refresh);
}

/** @param {string} row */
function pointCells(row) {
  const [[reference, found]] = JSON.parse(row);
  return [short(reference), number(found)];
}

/** @param {string} row */
function checkCells(row) {
  const [{ name, value: figure, unit, low, high, ok }] = JSON.parse(row);
  const verdict = h("strong", { "data-outside": !ok }, ok ? "OK" : "Outside");
  return [words(name), `${number(figure, Math.max(Math.abs(figure), high))} ${unit}`, `${short(low)} to ${short(high)}`, verdict];
}
