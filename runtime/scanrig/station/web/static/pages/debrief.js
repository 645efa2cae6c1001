// What happened in an exercise and how it scored, as a sheet to print.

import { get } from "../api.js";
import { h } from "../dom.js";
import { duration, moment, plain, short, words } from "../format.js";
import { told } from "../parts/naming.js";
import { worded } from "../parts/scenario.js";
import { table } from "../parts/widgets.js";
import { panel } from "./debrief-chart.js";
import { prose, scoreTable, traineeOf, verdict } from "./debrief-score.js";
import { elapsed } from "./instructor-pace.js";

const ALARM_WORDS = { unacknowledged: "Raised", returned: "Returned", normal: "Normal" };
const ANSWERS = ["sequence", "step", "prompt"];
const MEANT = ["step", "visit"];
const MARKS = { fault: "Fault or scenario", alarm: "Alarm", action: "Action" };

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
        debrief.stopped > 0 &&
          h("p", `Control was stopped for ${duration(debrief.stopped)}, which counts as outside.`),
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
  const caused = (event) => "waited" in event || ANSWERS.includes(event.kind);
  const scripted = (event) => ["plant", "scenario"].includes(event.kind);
  const rank = (event) => (scripted(event) ? 0 : caused(event) ? 3 : 1);
  const all = [
    ...events.map((event, at) => ({ ...eventEntry(event, at, events), rank: rank(event) })),
    ...actions.map((action) => ({ ...actionEntry(action), rank: 2 })),
  ];
  return all.sort((one, other) => one.time - other.time || one.rank - other.rank);
}

/** A debrief of an earlier release has only the names, as in "fault core_temp.drift". */
const plantText = (text) =>
  text.replace(/fault ([\w.]+)\.(\w+)/g, (_, target, kind) => `fault: ${kind} of ${target}`);

const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function eventEntry(event, at, events) {
  const { time, kind, name, state, text, waited, said } = event;
  if (kind === "plant") {
    const who = name === "instructor" ? "Instructor" : "Scenario";
    const refused = state === "refused" ? "A command was refused: " : "";
    const what = said?.join(". ") || capital(refused + plantText(text));
    return { time, kind: "fault", marked: true, who, what };
  }
  if (kind === "scenario") {
    return { time, kind: "fault", marked: true, who: "Scenario", what: capital(worded(event)) };
  }
  if (kind === "step") {
    const what = [h("code", name), " goes to the step ", h("code", state), text && ` (${text})`];
    return { time, who: "Sequence", what };
  }
  if (kind === "prompt") {
    const asked = events.slice(0, at).findLast((it) => it.kind === kind && it.name === name);
    const after = state === "answered" && asked ? `, after ${duration(time - asked.time)}` : "";
    return { time, who: "Prompt", what: `${words(state)}${after}: ${text}` };
  }
  const answer = waited === undefined ? "" : `, after ${duration(waited)}`;
  const change = waited !== undefined && state === "normal" ? "acknowledged" : state;
  const lead = `${ALARM_WORDS[change] ?? words(change)}${answer}: `;
  const what = kind === "alarm" ? lead + text : [lead, h("code", name), text && ` (${text})`];
  const marked = state === "unacknowledged" || state.startsWith("raised");
  return { time, kind: "alarm", marked, who: words(kind), what };
}

function actionEntry(action) {
  const { time, user, do: does, name, unit, value, before, after, refusal } = action;
  // The page sends which step an answer is meant for, which tells a reader nothing.
  const tells = ([key]) => !(MEANT.includes(key) && name.endsWith(".confirm"));
  const given = Object.entries(action.args ?? {}).filter(tells);
  const args = given.length > 0 && ` with ${plain(Object.fromEntries(given))}`;
  const lasting = action.duration && ` for ${duration(action.duration)}`;
  const changed = ["set", "force"].includes(does) && !refusal;
  const asked = value && ` to ${value}`;
  const change = changed ? ` from ${told(name, before)} to ${told(name, after)}` : asked;
  const effect = does === "act" && plain(after) && `: ${plain(after)}`;
  const result = refusal ? `. Refused: ${refusal}` : effect;
  const target = name || unit;
  const whole = name === null ? "all" : "control";
  const verb = does === "act" ? "Action" : words(does);
  const what = [`${verb} `, target ? h("code", target) : whole, args, change, lasting || "", result];
  return { time, kind: "action", marked: true, who: user, what };
}
