// The System page's card of all that a run sends to: recipients, the heartbeat and the broker.

import { get, post } from "../api.js";
import { h, refresh } from "../dom.js";
import { moment } from "../format.js";
import { may, state } from "../state.js";
import { attempt, notify } from "./commands.js";
import { card, table } from "./widgets.js";

/**
 * An entry of `/api/destinations`.
 * @typedef {object} Destination
 * @property {string} address
 * @property {string} sends
 * @property {keyof typeof STATES} state
 * @property {string} trouble
 * @property {number | null} last_sent
 * @property {number} waiting
 */

const ASKED_EVERY = 2000;
const STATES = {
  untried: "Not tried yet",
  ok: "OK",
  paused: "Paused",
  retrying: "Retrying",
  failed: "Failed",
  failing: "Failing",
  off: "Off in a simulation",
};
const TROUBLED = ["retrying", "failed", "failing"];

export function destinationsCard() {
  /** @type {Record<string, Destination>} */
  let found = {};
  let isKnown = false;
  /** @type {Set<string>} */
  const testing = new Set();

  async function read() {
    const answer = await get("/api/destinations").catch(() => false);
    [found, isKnown] = [answer || found, Boolean(answer)];
    refresh();
  }

  async function keepReading() {
    await read();
    setTimeout(() => element.isConnected && keepReading(), ASKED_EVERY);
  }

  /** @param {string} name */
  async function test(name) {
    testing.add(name);
    refresh();
    const result = (await attempt(post("/api/destinations/test", { name })))?.[name];
    testing.delete(name);
    if (result?.taken) notify(`${name}: its server took the test.`);
    else if (result) notify(`${name}: the test was not sent: ${result.why}.`, true);
    await read();
  }

  /** @param {string} name */
  function cells(name) {
    const it = () => found[name];
    const look = () => (isKnown && TROUBLED.includes(it()?.state) ? "badge" : "mode");
    const disabled = () => !may("operator") || state.project.simulated || testing.has(name);
    return [
      h("strong", name),
      [
        h("span", { class: look, "data-kind": "bad" }, () =>
          isKnown ? STATES[it()?.state] : "Unknown",
        ),
        h("small.doubt", () => it()?.trouble && ` ${it().trouble}`),
      ],
      h("code", () => it()?.address),
      () => it()?.sends,
      () => (it()?.last_sent ? moment(it().last_sent) : "–"),
      () => it()?.waiting.toLocaleString("en"),
      h("button", { disabled, onclick: () => test(name) }, () =>
        testing.has(name) ? "Sending…" : "Send a test",
      ),
    ];
  }

  const headings = ["To", "State", "Address~", "Gets~", "Last sent", "Waiting#", "Test#"];
  const none = "Nobody is notified: the project has no [notify], [heartbeat] or [mqtt].";
  const element = card(
    "Notifications and MQTT",
    h(
      "div",
      { hidden: () => !isKnown && !Object.keys(found).length },
      table(headings, () => Object.keys(found), cells, { empty: none }),
    ),
  );
  keepReading();
  return element;
}
