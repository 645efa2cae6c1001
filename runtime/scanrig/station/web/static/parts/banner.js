// The alarm banner: the most urgent alarm, a count for each priority, and the horn.

import { h, when } from "../dom.js";
import { clock } from "../format.js";
import { state, wall } from "../state.js";
import { PRIORITIES, abnormal, acknowledgeButton, alarm, announced, symbol } from "./alarms.js";
import { hornButton } from "./horn.js";

export function banner() {
  const first = () => announced()[0];
  const known = () => state.connected && state.status.control !== "down";
  const hidden = () => abnormal().length - announced().length;
  return h(
    "section.banner",
    {
      "aria-label": "Alarm banner",
      "data-priority": () => first()?.state === "unacknowledged" && first().priority,
    },
    when(h(".first", { "aria-live": "assertive" }), () => first()?.name, line),
    h("p.quiet", { hidden: () => Boolean(first()) }, () =>
      known() ? "No alarms" : "Alarms unknown",
    ),
    h("a.shelf", { href: "#/alarms?show=hidden", hidden: () => !hidden() }, hidden, " hidden"),
    h("a.counts", { href: "#/alarms" }, PRIORITIES.map(count)),
    hornButton(),
  );
}

/** Where several units have the same alarm, its message alone does not say which one it is. */
function owner(name) {
  const { alarms } = state.project;
  const isTwin = (other) =>
    other !== name && alarms[other].description === alarms[name]?.description;
  return Object.keys(alarms).some(isTwin) && `${name.split(".")[0]}: `;
}

function line(name) {
  const it = () => alarm(name);
  return [
    symbol(it().priority, () => it().state),
    h("time", () => clock(wall(it().raised_at))),
    h("strong", { title: name }, owner(name), () => it().message),
    h("span.quiet", () => it().state === "returned" && "back to normal"),
    acknowledgeButton(name),
  ];
}

function count(priority) {
  const mine = () => announced().filter((it) => it.priority === priority);
  const worst = () => mine()[0]?.state ?? "normal";
  return h(
    "span",
    symbol(priority, worst),
    h("b", () => mine().length),
  );
}
