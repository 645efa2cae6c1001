// What surrounds every page: the menu, the header, the alarm banner and the warnings.

import { request } from "../api.js";
import { h } from "../dom.js";
import { clock, date, short, words } from "../format.js";
import { controlOf, state, tag } from "../state.js";
import { banner } from "./banner.js";
import { attempt, notices } from "./commands.js";
import { notConfirmed, unconfirmed, unconfirmedNames } from "./confirmation.js";
import { faceplateDock } from "./faceplate.js";
import { icon } from "./icons.js";
import { outside, outsideStrip } from "./outside.js";
import { forcesStrip, waitingStrip } from "./overrides.js";
import { interlockOn, spellerWithUnit } from "./readouts.js";
import { currentPage, offeredPages, outlet } from "./router.js";
import { scenarioNews } from "./scenario.js";
import { promptBar } from "./sequence.js";
import { declared, tagsWhere } from "./wiring.js";

const MOST_NAMED = 2;

export function frame() {
  const main = outlet();
  return h(
    ".station",
    { "data-connected": () => state.connected, "data-simulated": state.project.simulated },
    h("button.skip", { onclick: () => main.focus() }, "Skip to the page"),
    menu(),
    h(".top", header(), warning(), state.project.outside && outsideStrip(), banner(), promptBar(), forcesStrip(), waitingStrip()),
    h(".body", main, faceplateDock()),
    notices,
  );
}

function menu() {
  const link = (page, index) =>
    h(
      "a",
      {
        href: `#/${page.id}`,
        accesskey: index < 9 && index + 1,
        "aria-current": () => (currentPage() === page ? "page" : null),
      },
      icon(page.icon),
      page.title,
    );
  return h(
    "nav.menu",
    { "aria-label": "Pages" },
    h("img", { src: "/static/icon.svg", alt: "scanrig" }),
    offeredPages()
      .filter((page) => page.icon)
      .map(link),
  );
}

function header() {
  const { project, visitor } = state;
  const control = () => (state.connected ? state.status.control : "unknown");
  const logOut = () => attempt(request("DELETE", "/api/session")).then(() => location.reload());
  return h(
    "header.header",
    h("h1", project.name),
    h(
      "p.about",
      { title: scenarioNews },
      h("strong", scenarioNews),
      () => !scenarioNews() && project.description,
    ),
    project.simulated && h(".simulation", h("strong", "SIMULATION"), h("span", pace)),
    !project.outside && h("a.control", { href: "#/system", "data-control": control }, () => words(control())),
    h(
      "time",
      h("span", () => date(state.status.time)),
      h("b", () => clock(state.status.time)),
    ),
    h(".visitor", icon("user"), h("b", visitor.user), h("span", visitor.role)),
    visitor.login && h("button", { onclick: logOut }, "Log out"),
  );
}

function pace() {
  const { frozen, speed, reached = speed } = state.status.trainer?.public ?? {};
  if (!frozen && outside()?.state === "waiting") return "waiting";
  if (frozen || !speed) return frozen && "frozen";
  return `${reached < speed ? `${short(Number(reached.toPrecision(2)))}× of ` : ""}${short(speed)}×`;
}

function warning() {
  function text() {
    const { control, reason, time } = state.status;
    const why = reason ? ` (${reason})` : "";
    if (!state.connected) {
      return `No connection to the station since ${clock(time)}. Values and alarms are unknown.`;
    }
    if (control === "down") return `Control is down${why}. Values are unknown. ${doubts()}`;
    if (control === "stopped") return `Control is stopped${why}. ${doubts() || safety()}`;
    const units = state.status.stopped_units;
    const which = `${someOf(units, String, ", ")} ${units.length > 1 ? "are" : "is"} stopped`;
    return units.length ? `${which}. ${doubts() || safety()}` : "";
  }
  const stopped = () => state.connected && state.status.control !== "down" && !failed().length;
  return h(
    ".warning",
    { role: "alert", hidden: () => !text(), "data-mild": stopped },
    icon("warning"),
    text,
  );
}

const isHalted = (name) => controlOf(name) !== "running";
const doubted = () => unconfirmedNames().filter(isHalted);
const failed = () => doubted().filter((name) => !unconfirmed(name).pending);

function someOf(names, describe, joint) {
  const more = names.length > MOST_NAMED ? [`${names.length - MOST_NAMED} more`] : [];
  return [...names.slice(0, MOST_NAMED).map(describe), ...more].join(joint);
}

/** What the devices have not confirmed, while control is stopped or down. */
function doubts() {
  if (!doubted().length) return "";
  if (!failed().length) return "The safe values are not confirmed yet.";
  const devices = [...new Set(failed().map((name) => unconfirmed(name).device))];
  // An output that was last seen away from its safe value is the one to worry about.
  const settled = (name) => isSafe(name, unconfirmed(name).last);
  const names = failed().sort((one, other) => settled(one) - settled(other));
  const describe = (name) => `${name}: ${notConfirmed(name, spellerWithUnit(name))}`;
  return `Outputs of ${someOf(devices, String, ", ")} may not be safe. ${someOf(names, describe, ". ")}.`;
}

function isSafe(name, value) {
  const { safe, states } = declared(name);
  const wanted = [typeof safe === "string" ? states.indexOf(safe) : safe].flat();
  const matches = (it, at) => Number(it) === Number(wanted[at] ?? wanted[0]);
  return value !== null && [value].flat().every(matches);
}

/** An interlock has the last word even after a stop. */
function safety() {
  const others = tagsWhere((it) => it.output).filter((name) => isHalted(name) && !isSafe(name, tag(name).value));
  const holder = (name) => (interlockOn(name) ? `, by interlock ${interlockOn(name)}` : "");
  const describe = (name) => `${name} (${spellerWithUnit(name)(tag(name).value)}${holder(name)})`;
  const but = others.length ? `, except ${someOf(others, describe, ", ")}` : "";
  const whose = state.status.control === "running" ? " there" : "";
  return `Every output${whose} is at its safe value${but}.`;
}
