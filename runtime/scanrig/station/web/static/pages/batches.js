// Batches: the form that starts one from a recipe, and the list of all, each with its report.

import { get, post, url } from "../api.js";
import { h, live, onChange, refresh, when } from "../dom.js";
import { duration, moment, plain, words } from "../format.js";
import { field } from "../parts/actions.js";
import { attempt } from "../parts/commands.js";
import { batchNews, rereading } from "../parts/earlier.js";
import { card, filter, notify, table } from "../parts/widgets.js";
import { hasRole, may, state } from "../state.js";

/**
 * @typedef {import("../parts/earlier.js").Batch} Batch
 *
 * @typedef {object} Parameter
 * @property {string} name
 * @property {import("../parts/actions.js").Argument} argument
 * @property {number | boolean | string | null} recipe The recipe's value, or else the default.
 * @property {boolean} in_recipe
 *
 * @typedef {object} Plan What a recipe would start with.
 * @property {string} recipe
 * @property {string} description
 * @property {Parameter[]} parameters
 * @property {{ name: string, now: unknown, usual: unknown }[]} carried_over
 * @property {string[]} zeroed
 * @property {string | null} refusal
 *
 * @typedef {{ file: string, plan?: Plan, problem?: string }} Offer
 */

const MOST_LISTED = 200;
// What carries over can change while the form is open.
const READ_EVERY = 2000;
/** @type {Record<string, number>} */
const SECONDS = { ms: 0.001, s: 1, min: 60, h: 3600, d: 86400 };

/** @param {URLSearchParams} query */
export function render(query) {
  return h(".page.batches", hasRole("operator") && startCard(query.get("unit")), listCard());
}

/** @param {string | null} wanted The unit to begin with. */
function startCard(wanted) {
  const owners = Object.keys(state.project.sequences).map((it) => it.split(".").slice(0, -1).join("."));
  const units = [...new Set(owners)];
  let unit = units.find((it) => it === wanted) ?? units.find((it) => !state.status.batches[it]) ?? units[0] ?? "";
  let [file, starts] = ["", 0];
  /** @type {{ unit: string, offers: Offer[] } | undefined} */
  let known;
  const offers = () => (known?.unit === unit ? known.offers : undefined);
  const offer = () => offers()?.find((it) => it.file === file);

  async function read() {
    const asked = unit;
    const answer = await get("/api/recipes", { unit: asked || undefined }).catch(() => false);
    if (answer && asked === unit) known = { unit, offers: answer };
    refresh();
  }

  /** @param {(value: string) => void} take */
  const choosing = (take) => (/** @type {any} */ event) => {
    take(event.target.value);
    refresh();
  };
  const unitMenu = h(
    "select",
    { "aria-label": "Unit", onchange: choosing((it) => (unit = it)) },
    units.map((it) => h("option", { value: it, selected: it === unit }, it || "The whole project")),
  );
  const names = () => JSON.stringify((offers() ?? []).map((it) => [it.file, it.plan?.recipe]));
  const recipeMenu = when(h("select", { "aria-label": "Recipe", onchange: choosing((it) => (file = it)) }), names, () => [
    h("option", { value: "" }, "Choose…"),
    (offers() ?? []).map((it) =>
      h("option", { value: it.file, selected: it.file === file }, it.plan ? `${it.plan.recipe} (${it.file})` : it.file),
    ),
  ]);
  const id = h("input", { "aria-label": "Batch id", placeholder: "Such as EC-0412", autocomplete: "off", maxlength: 64 });

  /** @param {Record<string, unknown>} parameters */
  async function start(parameters) {
    if (!id.value.trim()) return notify("The batch needs an id.");
    const body = { id: id.value.trim(), recipe: file, unit: unit || undefined, parameters };
    if (!(await attempt(post("/api/batches", body)))) return;
    // The next batch begins with an empty form.
    [id.value, file, recipeMenu.value] = ["", "", ""];
    starts++;
    refresh();
  }

  function details() {
    const { plan, problem } = offer() ?? {};
    if (plan) return planForm(plan, () => offer()?.plan ?? plan, start);
    if (problem) return h("p.problem", problem);
    return offers()?.length === 0 && h("p.quiet", "There is no recipe. Put a recipe’s file beside the project’s, or in its folder “recipes”.");
  }
  const shown = () => JSON.stringify([unit, file, starts, offers()?.length === 0, offer()?.problem, offer()?.plan?.parameters]);
  const head = h(
    ".choices",
    (units.length > 1 || units[0]) && h("label", h("span", "Unit"), unitMenu),
    h("label", h("span", "Recipe"), recipeMenu),
    h("label", h("span", "Batch id"), id),
  );
  const element = card("Start a batch", h(".padded.stack", head, when(h(".stack"), shown, details)));
  const due = () => `${unit} ${batchNews()} ${Math.floor(performance.now() / READ_EVERY)}`;
  return live(element, onChange(due, read));
}

/**
 * The parameters, what carries over, and the button. All values are sent as they are shown.
 * @param {Plan} plan
 * @param {() => Plan} now The same plan, as last read.
 * @param {(parameters: Record<string, unknown>) => Promise<void>} start
 */
function planForm(plan, now, start) {
  const fields = plan.parameters.map(parameterField);
  const carried = () => now().carried_over;
  const seen = h("input", { type: "checkbox", onchange: refresh });
  // A value in manual may move by itself, so only the names count.
  live(seen, onChange(() => String(carried().map((it) => it.name)), () => (seen.checked = false)));
  let sending = false;
  function hindrance() {
    const wrong = fields.find((it) => it.judge().wrong);
    if (now().refusal) return `It cannot start: ${now().refusal}.`;
    if (wrong) return `Correct “${words(wrong.name)}” first.`;
    return carried().length && !seen.checked ? "Look at what carries over first." : "";
  }
  async function onclick() {
    sending = true;
    refresh();
    await start(Object.fromEntries(fields.map((it) => [it.name, it.read()])));
    sending = false;
    refresh();
  }
  const cells = (/** @type {any} */ it) => [it.name, plain(it.now), plain(it.usual)];
  const options = /** @type {any} */ ({ keyOf: JSON.stringify, empty: "Nothing. All is as the project file has it." });
  const disabled = () => sending || !may("operator") || Boolean(hindrance());
  return [
    plan.description && h("p.about", plan.description),
    h(
      ".plan",
      h("section", { oninput: refresh }, h("h3", "Parameters"), fields.length ? fields.map((it) => it.element) : h("p.quiet", "None.")),
      h(
        "section.stack",
        h("h3", "Carried over from before"),
        table(["Name", "Now", "Usually"], carried, cells, options),
        h("label.seen", { hidden: () => !carried().length }, seen, "Start with these as they are"),
        plan.zeroed.length > 0 && h("p.quiet", `These totals start from zero: ${plan.zeroed.join(", ")}.`),
        h(".tools", h("button.primary", { disabled, onclick }, "Start batch"), h("span.quiet", hindrance)),
      ),
    ),
  ];
}

/**
 * A field that begins with the recipe's value, and says when it is out of range or differs.
 * @param {Parameter} parameter
 */
function parameterField({ name, argument, recipe, in_recipe: inRecipe }) {
  const isDuration = argument.kind === "duration";
  const usual = isDuration && typeof recipe === "number" ? exactly(recipe) : recipe;
  const { element, read } = field(name, { ...argument, default: usual });
  function judge() {
    try {
      const typed = read();
      const value = isDuration && typeof typed === "string" ? secondsIn(typed) : typed;
      const [low, high] = argument.range ?? [];
      if (Number.isNaN(value)) return { wrong: "Write a duration like 30s, 5min or 1.5h." };
      if (typeof value === "number" && (value < (low ?? -Infinity) || value > (high ?? Infinity))) return { wrong: "This is outside its range." };
      if (argument.kind === "integer" && !Number.isInteger(value)) return { wrong: "This must be a whole number." };
      return { differs: recipe !== null && value !== recipe };
    } catch (error) {
      return { wrong: /** @type {Error} */ (error).message };
    }
  }
  const source = inRecipe ? "The recipe has" : "The default is";
  const remark = () => judge().wrong ?? (judge().differs ? `Changed. ${source} ${`${usual} ${isDuration ? "" : argument.unit}`.trim()}.` : "");
  const verdict = () => (judge().wrong ? "wrong" : judge().differs && "differs");
  return { name, read, judge, element: h(".parameter", { "data-verdict": verdict }, element, h("p", remark)) };
}

/**
 * Seconds in the largest unit that holds them exactly, like "6h".
 * @param {number} seconds
 */
function exactly(seconds) {
  const unit = ["h", "min"].find((it) => seconds > 0 && seconds % SECONDS[it] === 0) ?? "s";
  return `${seconds / SECONDS[unit]}${unit}`;
}

/**
 * The seconds of a text like "1.5h", or NaN.
 * @param {string} text
 */
function secondsIn(text) {
  const found = text.match(/^(\d+\.?\d*|\.\d+)\s*(ms|s|min|h|d)$/);
  return found ? Number((Number(found[1]) * SECONDS[found[2]]).toPrecision(15)) : NaN;
}

function listCard() {
  /** @type {Batch[]} */
  let batches = [];
  const [box, matches] = /** @type {[HTMLElement, (...texts: string[]) => boolean]} */ (filter("Find a batch"));
  const found = () => batches.filter((it) => matches(it.id, it.unit, it.recipe, it.state)).slice(0, MOST_LISTED);
  const hasUnits = Object.keys(state.project.units).length > 0;
  /** @param {Batch} it */
  function cells(it) {
    const { id, started, ended } = it;
    const length = () => (started === null ? "" : duration(Math.round((ended ?? state.status.time) - started)));
    const period = { span: (ended ?? state.status.time) - (started ?? 0), end: ended };
    const links = [
      h("a.button", { href: `/api/batches/${id}/report`, target: "_blank" }, "Report"),
      h("a.button", { href: url("#/trends", { batch: id, unit: it.unit || undefined, ...period }) }, "Trends"),
      h("a.button", { href: `/api/batches/${id}/values.csv`, download: true }, "CSV"),
    ];
    const abnormal = !["running", "complete"].includes(it.state);
    return [
      h("strong", id),
      ...(hasUnits ? [it.unit] : []),
      it.recipe,
      h("span.mode", { "data-abnormal": abnormal }, it.state),
      it.state === "complete" ? "" : words(it.step ?? ""),
      started === null ? "" : moment(started),
      length,
      started !== null && h(".tools", links),
    ];
  }
  const headings = ["Batch", ...(hasUnits ? ["Unit"] : []), "Recipe~", "State", "Step~", "Started~", "Length#", "Record"];
  const options = /** @type {any} */ ({ keyOf: JSON.stringify, empty: "No batch to show." });
  async function read() {
    batches = await get("/api/batches").then((all) => all.reverse(), () => batches);
    refresh();
  }
  const element = card("Batches", table(headings, found, cells, options), box);
  return rereading(element, () => `${batchNews()} ${Math.floor(performance.now() / (5 * READ_EVERY))}`, read);
}
