// The mimic of a jacketed reactor: media, valves, the jacket's circuit and the vessel.

import { h, s } from "../dom.js";
import { short } from "../format.js";
import { state } from "../state.js";
import { alarmOn } from "./alarms.js";
import { confirmedValue, lastConfirmed } from "./confirmation.js";
import { opener } from "./opening.js";
import { badges, doubtLine, interlockOn, spellerWithUnit, value } from "./readouts.js";
import { loopNames, loopOf, titleOf } from "./wiring.js";

const [WIDTH, HEIGHT] = [1000, 500];
const MEDIA = { hot: "Hot medium", cold: "Cold medium", glycol: "Glycol" };
// Where things are. The jacket is fed along MAIN, and drains along OUTLET.
const [MAIN, OUTLET, RETURN] = [385, 165, 55];
const [SUPPLY, VALVES, HEADER, MIXER, PUMP, JACKET] = [150, 255, 360, 460, 565, 660];
const AXIS = 800;

/** `tags` names the tag on each of the reactor's ports. */
export function mimic(tags) {
  const present = Object.keys(MEDIA).filter((port) => tags[port]);
  const step = present.length > 2 ? 112 : 150;
  const media = present.map((port, index) => ({
    port,
    name: tags[port],
    y: MAIN - step * (present.length - 1 - index),
  }));
  const loop = loopNames().find((name) => loopOf(name).sensor === tags.core_temp);
  const setpoint = loop && (loopOf(loop).target ?? loopOf(loop).sp);
  return h(
    ".stage",
    h(
      ".mimic",
      s(
        "svg",
        { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": true },
        pipes(media, tags.valve),
        vessel(),
        media.map(({ name, y }) => valve(name, VALVES, y)),
        mixer(tags.valve),
        media.map(({ port, y }) => terminal(y, MEDIA[port], temperatureOf(tags.selector, port))),
        terminal(RETURN, "Return"),
      ),
      media.map(({ name, y }) => readout(".small.medium", name, VALVES, y + 47, ["Shut", "Open"])),
      tags.valve && readout("", tags.valve, MIXER, MAIN + 62),
      tags.jacket_temp && readout("", tags.jacket_temp, 562, 262),
      tags.core_temp && readout(".large", tags.core_temp, AXIS, 228),
      setpoint && readout(".small", setpoint, AXIS, 302),
    ),
  );
}

function pipes(media, mixing) {
  const opening = () => confirmedValue(mixing) ?? 0;
  const flows = ({ name }) => confirmedValue(name) === true && opening() > 0;
  const pipe = (d, flowing) => s("path.pipe", { d, "data-flowing": flowing });
  const fed = () => media.some(flows);
  const branch = (medium) => `M${SUPPLY} ${medium.y}H${HEADER}V${MAIN}H${MIXER}`;
  return [
    media.map((medium) => pipe(branch(medium), false)),
    // Drawn again on top, since the branches share the header.
    media.map((medium) =>
      s("path.pipe", { d: branch(medium), "data-flowing": true, hidden: () => !flows(medium) }),
    ),
    pipe(`M${MIXER} ${OUTLET}V${RETURN}H${SUPPLY}`, fed),
    pipe(`M${MIXER} ${OUTLET}V${MAIN}`, () => confirmedValue(mixing) !== null && opening() < 100),
    pipe(
      `M${MIXER} ${MAIN}H${JACKET}M${JACKET} ${OUTLET}H${MIXER}`,
      () => confirmedValue(mixing) !== null,
    ),
    arrow(625, MAIN, 0),
    arrow(560, OUTLET, 180),
    arrow(MIXER, 275, 90),
    arrow(300, RETURN, 180),
    s("circle.equipment", { cx: PUMP, cy: MAIN, r: 21 }),
    s("path.outline", { d: `M${PUMP} ${MAIN - 21}l21 21-21 21` }),
    s("path.leader", { d: `M620 262H${JACKET + 12}` }),
  ];
}

const arrow = (x, y, turn) =>
  s("path.arrow", { d: "M-7-8L8 0-7 8z", transform: `translate(${x} ${y}) rotate(${turn})` });

function vessel() {
  const dish = (half, top, depth) =>
    `M${AXIS - half} ${top}V400a${half} ${depth} 0 0 0 ${2 * half} 0V${top}`;
  return [
    s("path.jacket", { d: `${dish(140, 140, 78)}z` }),
    s("path.equipment", { d: `${dish(116, 112, 54)}a116 46 0 0 0-232 0z` }),
    s("path.contents", { d: `${dish(115, 152, 53)}z` }),
    s("path.shaft", { d: `M${AXIS} 50V392` }),
    s("path.equipment", { d: `M${AXIS} 392l-58-13v26zl58-13v26z` }),
    s("rect.equipment", { x: AXIS - 22, y: 16, width: 44, height: 38, rx: 5 }),
    s("text.letter", { x: AXIS, y: 41 }, "M"),
    s("circle.sensor", { cx: JACKET + 12, cy: 262, r: 4 }),
  ];
}

const BOW_TIE = "M-22-14L22 14V-14L-22 14z";

function body(name, x, y, d, isOpen) {
  const position = () =>
    confirmedValue(name) === null ? "unknown" : isOpen(confirmedValue(name)) ? "open" : "shut";
  return s("path.valve", { d, transform: `translate(${x} ${y})`, "data-position": position });
}

function valve(name, x, y) {
  return [
    s("path.equipment", { d: `M${x} ${y}v-20m-9 0h18v-13h-18z` }),
    body(name, x, y, BOW_TIE, Boolean),
  ];
}

const mixer = (name) => [
  s("path.equipment", { d: `M${MIXER} ${MAIN}v20m-14 0h28a14 11 0 0 1-28 0z` }),
  body(name, MIXER, MAIN, `${BOW_TIE}M0 0L-13-24H13z`, (opening) => opening > 0),
];

function terminal(y, title, detail) {
  const outward = title === "Return";
  const d = outward
    ? `M${SUPPLY} ${y - 18}H36l-16 18 16 18H${SUPPLY}z`
    : `M20 ${y - 25}H${SUPPLY - 14}l18 25-18 25H20z`;
  return [
    s("path.terminal", { d }),
    s("text", { x: outward ? 62 : 32, y: detail ? y - 3 : y + 5 }, title),
    detail && s("text.detail", { x: 32, y: y + 15 }, detail),
  ];
}

/** What the controller takes a medium's temperature to be. It is not a measurement. */
function temperatureOf(selector, port) {
  const read = () => state.status.blocks[selector]?.[`${port}_temp`];
  return typeof read() === "number" && (() => `nominal ${short(read())} °C`);
}

function readout(size, name, x, y, states) {
  const button = opener(
    `button.readout${size}`,
    { tag: name },
    h("small", titleOf(name)),
    h("span", badges(name), value(name, states)),
    doubtLine(() => lastConfirmed(name, spellerWithUnit(name, states))),
  );
  const place = {
    "--x": `${(100 * x) / WIDTH}%`,
    "--y": `${(100 * y) / HEIGHT}%`,
    "data-priority": () => alarmOn(name)?.priority,
    "data-locked": () => Boolean(interlockOn(name)),
  };
  return h(".pin", place, button);
}
