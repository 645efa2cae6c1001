// The faceplate: where a block or a tag is operated. It docks beside the page.

import { url } from "../api.js";
import { each, h, when } from "../dom.js";
import { plain, short, words } from "../format.js";
import { hasRole, may, state, tag } from "../state.js";
import { actionsOf } from "./actions.js";
import { acknowledgeButton, alarm, announced, symbol } from "./alarms.js";
import { set } from "./commands.js";
import { pushButton, settingEntry, tagEntry } from "./entries.js";
import { icon } from "./icons.js";
import { isLocal, measurement, modeOf } from "./loops.js";
import { told } from "./naming.js";
import { close, opened, opener } from "./opening.js";
import { canForce, outsidePart } from "./outside.js";
import { forceSection, ownManual, waitingLine } from "./overrides.js";
import { badges, bar, explanation, interlockOn, row, value } from "./readouts.js";
import { sequencePanel } from "./sequence.js";
import { iconButton, segments } from "./widgets.js";
import { declared, loopOf, titleOf, writerOf } from "./wiring.js";

export function faceplateDock() {
  // A reload may have taken the subject away.
  const { tags, blocks } = state.project;
  const subject = () => (tags[opened?.tag] || blocks[opened?.block]) && opened;
  return when(h(".dock"), subject, (it) => (it.block ? ofBlock(it.block) : ofTag(it.tag)));
}

function faceplate(title, subtitle, trended, ...sections) {
  const numbers = [...new Set(trended)].filter((it) => it && declared(it).kind !== "vector");
  return h(
    "aside.faceplate",
    { "aria-label": "Faceplate", tabindex: -1 },
    h("header", h("div", h("h2", title), h("code", subtitle)), iconButton("close", "Close", close)),
    sections,
    numbers.length > 0 &&
      h(
        "footer",
        h(
          "a.button",
          { href: url("#/trends", { tag: numbers }), onclick: close },
          icon("trend"),
          "Trend",
        ),
      ),
  );
}

const section = (title, ...content) => h("section", title && h("h3", title), content);

function ofBlock(name) {
  const block = state.project.blocks[name];
  if (Object.hasOwn(state.project.sequences, name)) {
    const panel = [ownAlarms(name), section(null, sequencePanel(name))];
    return faceplate(block.description || name, `${name} · sequence`, [], panel);
  }
  const { pv, sensor, sp, fixed, target, outputs } = loopOf(name);
  const modes = block.modes.map((mode) => [mode, words(mode)]);
  const choose = (mode) => set(`${name}.mode`, mode);
  const others = Object.values(block.inputs).filter((it) => it !== pv && it !== sp).map(row);
  for (const [port, constant] of Object.entries(block.constants)) {
    if (port !== block.ports.sp) others.push(constantRow(port, constant));
  }
  return faceplate(
    block.description || name,
    `${name} · ${block.type}`,
    [sensor, sp, ...outputs],
    pv && section(null, measurement(name), why(pv), alarmsOn(sensor)),
    ownAlarms(name),
    modes.length > 0 &&
      section(
        "Mode",
        segments(
          "Mode",
          modes,
          () => modeOf(name),
          choose,
          () => !may("operator"),
        ),
      ),
    sp && section("Setpoint", setpoint(name, sp, target)),
    fixed !== undefined &&
      section("Setpoint", h("p.quiet", `Fixed at ${plain(fixed)} in the project file.`)),
    section(outputs.length > 1 ? "Outputs" : "Output", outputs.map(output)),
    Object.keys(block.actions).length > 0 && section("Actions", actionsOf(name)),
    settings(name, "operator"),
    others.length > 0 && h("details", h("summary", "Other inputs"), others),
    settings(name, "engineer"),
  );
}

const constantRow = (port, constant) =>
  h(
    ".row.constant",
    h("span.name", port),
    h("small.quiet", "constant"),
    h("span.value", h("b", plain(constant))),
  );

function setpoint(name, sp, target) {
  function content(source) {
    if (source === "local") {
      const read = () => state.status.blocks[name].local_sp;
      return tagEntry(sp, { label: "Setpoint", read, send: (it) => set(`${name}.local_sp`, it) });
    }
    if (!target) return writer(sp) ?? h("p.quiet", `It follows ${sp}.`);
    const read = () => tag(target).value;
    return [
      tagEntry(target, { label: "Setpoint", read, send: (it) => set(target, it) }),
      why(target),
      waitingLine(target),
      limits(target),
    ];
  }
  return when(h(".stack"), () => (isLocal(name) ? "local" : "wired"), content);
}

const output = (name) => h(".stack", row(name), why(name), controls(name));

const controls = (name) => [waitingLine(name), ownManual(name, setter(name))];

/** A field for a tag, for as long as it can be set. */
function setter(name) {
  const settable = () => declared(name).writable || state.status.manual.includes(name);
  const send = (to) => set(name, to);
  const options = { label: titleOf(name), read: () => tag(name).value, send };
  const control = () =>
    declared(name).momentary ? pushButton(options.label, send) : tagEntry(name, options);
  return when(h(".stack"), settable, control);
}

function why(name) {
  const kind = () =>
    tag(name).quality !== "good" ? tag(name).quality : interlockOn(name) && "interlock";
  return h(
    "p.why",
    {
      hidden: () => !explanation(name) || (!kind() && state.status.holds[name] === "manual"),
      "data-kind": kind,
    },
    () => explanation(name),
  );
}

function writer(name) {
  const block = writerOf(name);
  return block && h("p.quiet", "Computed by ", opener("button.link", { block }, block), ".");
}

function limits(name) {
  const { range, normal, normal_band: band, safe, unit } = declared(name);
  const span = (ends) => `${ends.map(short).join(" to ")} ${unit}`.trim();
  const parts = [
    range && `Range ${span(range)}`,
    band
      ? `Normal within ${span([band.within])} of ${titleOf(band.around)}`
      : normal && `Normal ${span(normal)}`,
    safe !== null && !state.project.outside && `Safe value ${told(name, safe)}`,
  ];
  return h("p.quiet", parts.filter(Boolean).join(" · "));
}

/** A block's own alarms, which are called BLOCK.NAME. */
function ownAlarms(block) {
  const isOwn = (it) => it.name.startsWith(`${block}.`);
  return h("section", { hidden: () => !announced().some(isOwn) }, alarmLines(isOwn));
}

const alarmsOn = (name) => alarmLines((it) => it.tags?.includes(name));

function alarmLines(test) {
  const names = () =>
    announced()
      .filter(test)
      .map((it) => it.name);
  const line = (it) =>
    h(
      ".raised",
      symbol(alarm(it).priority, () => alarm(it).state),
      h("span", () => alarm(it).message),
      acknowledgeButton(it),
    );
  return each(h(".stack"), names, line);
}

function settings(name, role) {
  const { settings: known, actions } = state.project.blocks[name];
  // A flag that is an action too has its button already.
  const isButton = (key) =>
    Object.hasOwn(actions, key) && typeof state.status.blocks[name][key] === "boolean";
  const all = Object.entries(known).filter(([key]) => !isButton(key));
  const mine = all.filter(([key, it]) => it.role === role && key !== "local_sp");
  if (!mine.length) return undefined;
  function line([key, setting]) {
    const [read, send] = [() => state.status.blocks[name][key], (it) => set(`${name}.${key}`, it)];
    return h(
      ".setting",
      h("code", key),
      settingEntry(key, setting, read, send),
      h("small", setting.description),
    );
  }
  if (role === "operator") return section("Settings", mine.map(line));
  const note = !hasRole("engineer") && h("p.quiet", "Only an engineer may change these.");
  return h("details", h("summary", "Tuning"), note, mine.map(line));
}

/** The way to where a tag is calibrated, or its samples are entered. */
function labLink(name) {
  const label = declared(name).sample ? "Enter a sample" : Object.hasOwn(state.status.calibrations, name) && "Calibrate";
  const href = url("#/lab", { tag: name, unit: name.split(".").slice(0, -1).join(".") || undefined });
  return label && h(".tools", h("a.button", { href, onclick: close }, label));
}

function ofTag(name) {
  const { input, output: device } = declared(name);
  const guards = Object.entries(state.project.interlocks).filter(([, it]) =>
    Object.hasOwn(it.force, name),
  );
  const guard = ([lock, it]) => h("p", h("code", lock), h("span.quiet", ` when ${it.when}`));
  return faceplate(
    titleOf(name),
    [name, input && `from ${input}`, device && `to ${device}`].filter(Boolean).join(" · "),
    [name],
    section(
      null,
      h("span.measurement", h("span.pv", value(name), badges(name)), bar(name)),
      why(name),
      alarmsOn(name),
      outsidePart(name),
      controls(name),
      limits(name),
      writer(name),
      labLink(name),
    ),
    guards.length > 0 && section("Interlocks", guards.map(guard)),
    hasRole("engineer") && canForce(name) && forceSection(name),
  );
}
