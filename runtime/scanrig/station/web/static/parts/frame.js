// What surrounds every page: the menu, the header, the alarm banner and the warnings.

import { request } from "../api.js";
import { each, h } from "../dom.js";
import { clock, date, duration, plain, short, words } from "../format.js";
import { may, state, wall } from "../state.js";
import { banner } from "./banner.js";
import { attempt, command, notices } from "./commands.js";
import { faceplateDock } from "./faceplate.js";
import { icon } from "./icons.js";
import { opener } from "./opening.js";
import { currentPage, offeredPages, outlet } from "./router.js";

export function frame() {
  const main = outlet();
  return h(
    ".station",
    { "data-connected": () => state.connected, "data-simulated": state.project.simulated },
    h("button.skip", { onclick: () => main.focus() }, "Skip to the page"),
    menu(),
    h(".top", header(), warning(), banner(), forces()),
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
    h("p.about", project.description),
    project.simulated && h(".simulation", h("strong", "SIMULATION"), h("span", pace)),
    h("a.control", { href: "#/system", "data-control": control }, () => words(control())),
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
    if (control === "down") return `Control is down${why}. Values are unknown.`;
    return control === "stopped"
      ? `Control is stopped${why}. Every output is at its safe value.`
      : "";
  }
  const stopped = () => state.connected && state.status.control === "stopped";
  return h(
    ".warning",
    { role: "alert", hidden: () => !text(), "data-mild": stopped },
    icon("warning"),
    text,
  );
}

function forces() {
  const names = () => Object.keys(state.status.forces);
  function chip(name) {
    const left = ({ until }) =>
      until === null ? "" : `, ${duration(Math.ceil(wall(until) - state.status.time))} left`;
    const text = (force) => `${name} = ${plain(force.state ?? force.value)}${left(force)}`;
    return opener("button", { tag: name }, () => text(state.status.forces[name]));
  }
  const release = { disabled: () => !may("engineer"), onclick: () => command({ do: "unforce" }) };
  return h(
    "section.forces",
    { "aria-label": "Forces", hidden: () => !names().length },
    h("strong", "FORCED"),
    each(h(".chips"), names, chip),
    h("button", release, "Release all"),
  );
}
