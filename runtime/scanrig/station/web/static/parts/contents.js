// What a page of the process holds: the project's choices, and the station's where it made none.

import { state } from "../state.js";
import { keyLanes, pensOf } from "./lanes.js";
import { mimicNames } from "./mimic.js";
import { sequenceNames } from "./sequence.js";
import { declared, loopNames, tagsWhere } from "./wiring.js";

/**
 * @typedef {object} Page
 * @property {string} name Empty for the project's overview, and a unit's name for that unit's.
 * @property {string} title
 * @property {string} unit Empty outside a unit.
 * @property {boolean} isOverview It is the first page of the project, or of a unit.
 * @property {(name: string) => boolean} owns Whether a tag or block is of the page's own unit.
 * @property {string[]} mimics
 * @property {string[]} profiles The vectors to draw where there is no mimic.
 * @property {string[]} loops The main one comes first.
 * @property {string[]} sequences
 * @property {string[][]} trend The pens of each chart.
 * @property {number | null} span In seconds.
 * @property {string[]} interlocks
 * @property {[string, string[]][]} groups Each heading, with its tags.
 */

const MOST_PROFILES = 4;
// Under a picture, more charts than this would be too flat to read.
const CHARTS_UNDER_A_PICTURE = 2;

const isTheirs = (/** @type {any} */ tag) => state.project.outside && tag.inside;

/** @type {[string, (tag: any) => boolean][]} */
const KINDS = [
  ["Buttons and switches", (tag) => tag.writable && tag.input],
  ["Setpoints", (tag) => tag.writable && !tag.output && !tag.input],
  ["Measurements", (tag) => tag.input && !tag.writable],
  ["Outputs", (tag) => tag.output],
  ["From the controller", (tag) => isTheirs(tag) && !tag.writable],
  ["Computed", (tag) => !(tag.input || tag.output || tag.writable || isTheirs(tag))],
];

/**
 * Fill in what one of `state.project.pages` leaves open.
 * @param {any} chosen
 * @returns {Page}
 */
export function contentsOf(chosen) {
  const isOverview = chosen.name === chosen.unit;
  const owns = (/** @type {string} */ name) => name.split(".").slice(0, -1).join(".") === chosen.unit;
  const usual = (/** @type {string[]} */ names) => (isOverview ? names.filter(owns) : []);
  const isVector = (/** @type {string} */ name) => declared(name).kind === "vector";

  const mimics = chosen.mimics ?? usual(mimicNames());
  const loops = chosen.loops ?? usual(loopNames());
  const sequences = chosen.sequences ?? usual(sequenceNames());
  const interlocks = chosen.interlocks ?? usual(Object.keys(state.project.interlocks));
  /** @type {[string, string[]][]} */
  const groups = chosen.groups ?? KINDS.map(([title, test]) => [title, usual(tagsWhere(test))]);
  const tags = [...new Set(groups.flatMap(([, names]) => names))];
  const profiles = mimics.length ? [] : tags.filter(isVector).slice(0, MOST_PROFILES);
  const mostCharts = mimics.length || profiles.length ? CHARTS_UNDER_A_PICTURE : undefined;
  /** @type {string[][] | null} */
  const charts = chosen.trend;
  const trend = charts?.map((pens) => pens.flatMap(pensOf)) ?? keyLanes(loops, tags, mostCharts);
  const lists = { mimics, profiles, loops, sequences, interlocks, groups, trend };
  return { ...chosen, isOverview, owns, ...lists };
}
