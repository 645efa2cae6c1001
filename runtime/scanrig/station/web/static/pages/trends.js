// Trends of any tags over any time. The address holds the choice, so it can be bookmarked.

import { get, url } from "../api.js";
import { each, h, live, refresh, when } from "../dom.js";
import { duration } from "../format.js";
import { notify } from "../parts/commands.js";
import { Comparison, comparisonCard } from "../parts/earlier.js";
import { icon } from "../parts/icons.js";
import { SPANS, keyLanes, lanesOf, pensOf, split, usualSpan } from "../parts/lanes.js";
import { trend } from "../parts/trend.js";
import { card, filter, iconButton } from "../parts/widgets.js";
import { declared, loopNames, tagsWhere } from "../parts/wiring.js";
import { state } from "../state.js";

const [MOST_PENS, MOST_LISTED] = [16, 200];
const [SHORTEST, LONGEST] = [0.1, 400 * 86400];

// The project's tags, and then the built-in ones.
const trendable = () => [...Object.keys(state.project.tags), ...Object.keys(state.project.signals)];

export function render(query) {
  const named = query
    .getAll("tag")
    .filter((pen) => trendable().includes(split(pen)[0]));
  const positive = (key) => (Number(query.get(key)) > 0 ? Number(query.get(key)) : undefined);
  const view = {
    batch: query.get("batch") ?? undefined,
    earlier: query.getAll("earlier").slice(0, 4),
    align: query.get("align") ?? undefined,
  };
  const comparison = new Comparison(view);
  const unit = query.get("unit");
  const ofUnit = (names) => (unit ? names.filter((it) => it.startsWith(`${unit}.`)) : names);

  function change(changes) {
    Object.assign(view, changes);
    view.span = Math.min(Math.max(view.span, SHORTEST), LONGEST);
    if (view.end >= state.status.time && "span" in changes) view.end = undefined;
    const { pens: tag, ...rest } = view;
    history.replaceState(null, "", url("#/trends", { tag, ...rest }));
    refresh();
  }

  const pens = named.length
    ? named.flatMap((pen) => (pen.includes("[") ? pen : pensOf(pen)))
    : keyLanes(ofUnit(loopNames()), ofUnit(tagsWhere(Boolean))).flat();
  change({
    pens: [...new Set(pens)].slice(0, MOST_PENS),
    span: positive("span") ?? usualSpan(),
    end: positive("end"),
  });
  const zoom = (start, end) => change({ span: end - start, end });
  const chart = when(
    h(".chart"),
    () => view.pens,
    (it) => trend(lanesOf(it), () => view, zoom, comparison),
  );
  const hasSequences = Object.keys(state.project.sequences).length > 0;
  const side = h(".side", hasSequences && comparisonCard(comparison, change), picker(view, change));
  return h(".trends", card("Trends", chart, tools(view, change)), side);
}

function tools(view, change) {
  const end = () => view.end ?? state.status.time;
  const following = () => view.end === undefined;
  const pan = (way) => () => change({ span: view.span, end: end() + (way * view.span) / 2 });
  const scale = (by) => () =>
    change({ span: view.span * by, end: view.end && view.end + (view.span * (by - 1)) / 2 });
  const address = (tag) =>
    url("/api/trend.csv", { tag, start: Math.max(end() - view.span, 0), end: end() });
  // A browser says nothing on the page when a download fails, so ask first what there is.
  async function download(event) {
    event.preventDefault();
    const { pens } = view;
    try {
      const stored = await get("/api/trend/stored", { tag: pens });
      if (stored.length) h("a", { href: address(stored), download: true }).click();
      const lacking = pens.filter((pen) => !stored.includes(pen)).join(", ");
      const outcome = stored.length ? "The CSV leaves out" : "There is no CSV of";
      if (lacking) notify(`${outcome} ${lacking}: not stored. See history.exclude in the project.`);
    } catch (refusal) {
      notify(`There is no CSV: ${refusal.message}`);
    }
  }
  return [
    spanChoice(view, change),
    h(
      ".segments",
      iconButton("minus", "Zoom out", scale(2)),
      iconButton("plus", "Zoom in", scale(0.5)),
    ),
    h(".segments", iconButton("earlier", "Earlier", pan(-1)), iconButton("later", "Later", pan(1))),
    endChoice(end, change),
    h(
      "button",
      {
        "aria-pressed": following,
        onclick: () => change({ end: following() ? end() : undefined }),
      },
      "Live",
    ),
    h(
      "a.button",
      { href: () => address(view.pens), onclick: download, hidden: () => !view.pens.length },
      icon("download"),
      "CSV",
    ),
  ];
}

function spanChoice(view, change) {
  const select = h("select", {
    "aria-label": "Time span",
    onchange: () => change({ span: Number(select.value) }),
  });
  const spans = () => [...new Set([...SPANS, view.span])].sort((a, b) => a - b);
  each(select, spans, (span) => h("option", { value: span }, duration(span)));
  return live(select, () => Number(select.value) !== view.span && (select.value = view.span));
}

function endChoice(end, change) {
  function onchange() {
    const time = new Date(input.value).getTime() / 1000;
    if (time > 0) change({ end: time });
  }
  const input = h("input", { type: "datetime-local", "aria-label": "End of the trend", onchange });
  return live(input, () => {
    const at = new Date(end() * 1000);
    const local = new Date(at - at.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
    if (document.activeElement !== input && input.value !== local) input.value = local;
  });
}

function picker(view, change) {
  const [box, matches] = filter("Find a tag");
  const found = () =>
    trendable()
      .filter((name) => matches(name, declared(name).description))
      .slice(0, MOST_LISTED);
  function choice(name) {
    const others = () => view.pens.filter((pen) => split(pen)[0] !== name);
    function onchange() {
      const pens = input.checked ? [...others(), ...pensOf(name)] : others();
      if (pens.length <= MOST_PENS) return change({ pens });
      input.checked = false;
      notify(`A trend has at most ${MOST_PENS} pens. Take one off first.`);
    }
    const input = h("input", {
      type: "checkbox",
      checked: others().length < view.pens.length,
      onchange,
    });
    return h("label", input, h("span", name, h("small", declared(name).description)));
  }
  return card("Pens", each(h(".pens"), found, choice), box);
}
