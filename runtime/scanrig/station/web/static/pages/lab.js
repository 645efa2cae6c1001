// The laboratory's page: calibrations, samples and notes, and the logbook that they go into.

import { h, refresh, when } from "../dom.js";
import { moment, short, words } from "../format.js";
import { Logbook } from "../parts/logbook.js";
import { card, table } from "../parts/widgets.js";
import { may, state } from "../state.js";
import { calibrations, commandForm, numberField } from "./lab-calibration.js";

/** @typedef {import("../parts/logbook.js").Entry} Entry */

const LONGEST_NOTE = 4000;

/** @param {URLSearchParams} query `unit` narrows the page, and `tag` is the tag to sample. */
export function render(query) {
  const units = Object.keys(state.project.units);
  const unit = units.find((it) => it === query.get("unit")) ?? "";
  const isShown = (/** @type {string} */ name) => !unit || name.startsWith(`${unit}.`);
  const logbook = new Logbook(() => ({ unit }));
  const sampled = Object.keys(state.project.tags).filter((it) => state.project.tags[it].sample && isShown(it));

  /** @type {Entry | undefined} */
  let corrected;
  /** @param {Entry | undefined} entry */
  function correct(entry) {
    corrected = entry;
    refresh();
    samples.scrollIntoView({ block: "nearest" });
  }
  function entered() {
    logbook.read();
    correct(undefined);
  }
  const samples = when(h("div"), () => corrected ?? true, () =>
    corrected ? correctionForm(corrected, entered) : sampleForm(sampled, query.get("tag"), entered),
  );

  const headings = ["No.#", "Time", "Kind", "Of", "Entry", "Entered~", ""];
  const options = { keyOf: (/** @type {Entry} */ it) => `${it.number} ${it.entered}`, empty: "Nothing is entered yet." };
  return h(
    ".page.lab",
    units.length > 0 && unitChoice(units, unit),
    calibrations(isShown),
    h(".entering", card("Sample", samples), card("Note", noteForm(unit, () => logbook.read()))),
    card("Logbook", [
      table(headings, () => logbook.entries, (/** @type {Entry} */ it) => cells(it, correct), options),
      h("p.problem.padded", () => logbook.problem || undefined),
    ]),
  );
}

/**
 * @param {string[]} units
 * @param {string} chosen
 */
function unitChoice(units, chosen) {
  const option = (/** @type {string} */ value) => h("option", { value, selected: value === chosen }, value || "All units");
  const onchange = () => (location.hash = menu.value ? `#/lab?unit=${menu.value}` : "#/lab");
  const menu = h("select", { "aria-label": "Unit", onchange }, ["", ...units].map(option));
  return h(".tools", menu);
}

/**
 * A box for a time. `read` gives Unix time, or undefined while it is as it began.
 * @param {string} label
 * @param {string} first
 */
function timeField(label, first = "") {
  const box = h("input", { type: "datetime-local", step: first ? 1 : 60, value: first });
  const untouched = box.value;
  const read = () => (box.value && box.value !== untouched ? new Date(box.value).getTime() / 1000 : undefined);
  return { element: h("label", h("span", label), box), box, read };
}

/** @param {string} label */
const submit = (label) => h("button.primary", { disabled: () => !may("operator") }, label);

/** @param {string} name */
function sampleTitle(name) {
  const { description, unit } = state.project.tags[name];
  return [name, description && `· ${description}`, unit && `(${unit})`].filter(Boolean).join(" ");
}

/**
 * @param {string[]} names
 * @param {string | null} chosen
 * @param {() => void} onDone
 */
function sampleForm(names, chosen, onDone) {
  if (!names.length) return h("p.empty", "No tag has sample = true.");
  const menu = h("select", names.map((value) => h("option", { value, selected: value === chosen }, sampleTitle(value))));
  const [value, drawn] = [numberField("Value"), timeField("Drawn, if not just now")];
  const body = () => ({ do: "sample", name: menu.value, value: value.read(), at: drawn.read() });
  const fields = [h("label", h("span", "Of"), menu), value.element, drawn.element, submit("Enter sample")];
  return commandForm(body, fields, () => {
    // The time stays, since one draw often gives several results.
    value.box.value = "";
    onDone();
  });
}

/**
 * @param {Entry} entry
 * @param {() => void} onDone
 */
function correctionForm({ number, name, value: was, at }, onDone) {
  const value = numberField(`Sample ${number} of ${name}`, was);
  const drawn = timeField("Drawn", moment(at).replace(" ", "T"));
  const reason = h("input", { required: true, maxlength: LONGEST_NOTE });
  const body = () => ({ do: "sample", name, corrects: number, value: value.read(), at: drawn.read(), reason: reason.value });
  const cancel = h("button", { type: "button", onclick: onDone }, "Cancel");
  const fields = [value.element, drawn.element, h("label.wide", h("span", "Reason"), reason), submit("Save correction"), cancel];
  return commandForm(body, fields, onDone);
}

/**
 * @param {string} unit
 * @param {() => void} onDone
 */
function noteForm(unit, onDone) {
  const text = h("input", { required: true, maxlength: LONGEST_NOTE, autocomplete: "off" });
  const time = timeField("At, if not just now");
  const body = () => ({ do: "note", text: text.value, at: time.read(), unit: unit || undefined });
  const label = h("label.wide", h("span", unit ? `Text, about ${unit}` : "Text"), text);
  return commandForm(body, [label, time.element, submit("Add note")], () => {
    text.value = time.box.value = "";
    onDone();
  });
}

/**
 * @param {Entry} entry
 * @param {(entry: Entry) => void} correct
 */
function cells(entry, correct) {
  const { number, kind, name, earlier = [] } = entry;
  const tag = state.project.tags[name];
  const said = kind === "sample" ? `${short(entry.value)} ${tag?.unit ?? ""}` : entry.text;
  const changes = earlier.map((was, at) =>
    h("small.quiet", `Was ${short(was.value)} at ${moment(was.at)}, by ${was.user}. Reason: ${(earlier[at + 1] ?? entry).reason}`),
  );
  const button = { disabled: () => !may("operator"), "aria-label": `Correct sample ${number}`, onclick: () => correct(entry) };
  return [
    String(number),
    h("time", moment(entry.at)),
    words(kind),
    h("code", name),
    h(".said", h("p", said), changes),
    h("span.quiet", `${entry.user}, ${moment(entry.entered)}`),
    kind === "sample" && tag?.sample && h("button", button, "Correct"),
  ];
}
