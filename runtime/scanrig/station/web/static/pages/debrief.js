// What happened in an exercise and how it scored, as a sheet to print.

import { get } from "../api.js";
import { h } from "../dom.js";
import { duration, moment, plain, short, words } from "../format.js";
import { told } from "../parts/naming.js";
import { table } from "../parts/widgets.js";
import { panel } from "./debrief-chart.js";
import { prose, scoreTable, traineeOf, verdict } from "./debrief-score.js";
import { elapsed } from "./instructor-pace.js";

const ALARM_WORDS = { unacknowledged: "Raised", returned: "Returned", normal: "Normal" };
const MARKS = { fault: "Fault or disturbance", alarm: "Alarm", action: "Action" };

export async function render(query) {
  const number = encodeURIComponent(query.get("number") ?? 0);
  const debrief = await get(`/api/trainer/debriefs/${number}`).catch((refusal) => refusal);
  const back = h("a.button", { href: "#/exercises" }, "All exercises");
  if (debrief instanceof Error) return h(".empty", h("p.padded", words(debrief.message)), back);
  const entries = entriesOf(debrief);
  const marks = entries.filter((it) => it.marked);
  const section = (title, ...content) =>
    h("section", { "aria-label": title }, h("h3", title), content);
  const key = ([kind, label]) => h("span", h(`i.${kind}`), label);
  const cells = (it) => [elapsed(it.time), h(it.marked ? "strong" : "span", it.who), it.what];
  return h(
    ".page.debrief",
    h(".tools", back, h("button.primary", { onclick: () => print() }, "Print")),
    h(
      "article.sheet",
      heading(debrief),
      debrief.problem && h("p.problem", debrief.problem),
      section(
        "Score",
        scoreTable(() => debrief.parts),
      ),
      debrief.lesson && section("What happened", prose(debrief.lesson)),
      debrief.panels.length > 0 &&
        section(
          "Trends",
          h(".marks", Object.entries(MARKS).map(key)),
          debrief.panels.map((names) => panel(debrief, names, marks)),
        ),
      section(
        "Faults, alarms and actions",
        table(["Time", "Who", "What"], () => entries, cells, { empty: "Nothing happened." }),
      ),
      section("The briefing", prose(debrief.briefing)),
    ),
  );
}

function heading(debrief) {
  const { number, project, written, began, ended, rewinds, pass_mark } = debrief;
  const facts = [
    ["Trainee", traineeOf(debrief) || "–"],
    ["Plant", project],
    ["Written", moment(written)],
    ["Plant time", duration(ended - began)],
    ["Backtracks", String(rewinds)],
  ];
  return h(
    "header",
    h(
      "div",
      h("h3", `Debrief ${number}`),
      h("h2", debrief.title),
      h(
        "dl",
        facts.map(([name, fact]) => h("div", h("dt", name), h("dd", fact))),
      ),
    ),
    h(
      ".result",
      { "data-passed": debrief.passed },
      h("b", `${short(debrief.score)} %`),
      h("strong", verdict(debrief)),
      h("span", `${short(pass_mark)} % passes`),
    ),
  );
}

/** Events and actions in one list. An action comes before the events that it causes. */
function entriesOf({ events, actions }) {
  const caused = (event) => "waited" in event;
  const all = [
    ...events.filter((event) => !caused(event)).map(eventEntry),
    ...actions.map(actionEntry),
    ...events.filter(caused).map(eventEntry),
  ];
  return all.sort((one, other) => one.time - other.time);
}

function eventEntry({ time, kind, name, state, text, waited }) {
  if (kind === "plant") {
    const who = name === "instructor" ? "Instructor" : "Scenario";
    return { time, kind: "fault", marked: true, who, what: words(text.replaceAll("_", " ")) };
  }
  const answer = waited === undefined ? "" : `, after ${duration(waited)}`;
  const change = waited !== undefined && state === "normal" ? "acknowledged" : state;
  const said = `${ALARM_WORDS[change] ?? words(change)}${answer}: `;
  const what = kind === "alarm" ? said + text : [said, h("code", name), text && ` (${text})`];
  return { time, kind: "alarm", marked: state === "unacknowledged", who: words(kind), what };
}

function actionEntry({ time, user, do: does, name, value, before, after, refusal }) {
  const changed = ["set", "force"].includes(does);
  const change = refusal
    ? `${value ? ` to ${value}` : ""}. Refused: ${refusal}`
    : does === "act"
      ? plain(after) && `: ${plain(after)}`
      : changed && ` from ${told(name, before)} to ${told(name, after)}`;
  const what = [`${words(does)} `, name ? h("code", name) : name === null && "all", change];
  return { time, kind: "action", marked: true, who: user, what };
}
