// Sounds while an alarm waits for acknowledgement, or the connection is lost.

import { h, refresh, when } from "../dom.js";
import { state } from "../state.js";
import { PRIORITIES, announced } from "./alarms.js";
import { icon } from "./icons.js";

const REPEAT = 3000;
// Pitch in Hz, and beeps in each round.
const TONES = { critical: [988, 4], high: [784, 3], medium: [622, 2], low: [494, 1] };

// It starts suspended, unless the browser is a kiosk that allows sound from the start.
const audio = new AudioContext();
let muted = localStorage.getItem("scanrig.muted") === "true";

/** A browser lets a page make sound only once someone has touched it, and the button says so. */
export function hornButton() {
  const mode = () => (muted ? "off" : audio.state === "running" ? "on" : "blocked");
  const label = () => ({ on: "Sound on", off: "Sound off", blocked: "Enable sound" })[mode()];
  let shown;
  function onclick() {
    muted = shown === "on";
    localStorage.setItem("scanrig.muted", muted);
    refresh();
  }
  // The press itself unblocks the sound, so the click must go by what the button said before it.
  const remember = () => (shown = mode());
  return h(
    "button.horn",
    { onclick, onpointerdown: remember, onkeydown: remember },
    when(h("span"), mode, (now) => icon(now === "on" ? "sound" : "muted")),
    h("span", label),
  );
}

function urgency() {
  // A page that has lost its session, as at a restart of the station, is as blind as any other.
  if (!state.project) return undefined;
  if (!state.connected || state.status.control === "down") return "high";
  const waiting = announced().filter((it) => it.state === "unacknowledged");
  return PRIORITIES.find((priority) => waiting.some((it) => it.priority === priority));
}

function sound() {
  const tone = TONES[urgency()];
  if (!tone || muted || audio.state !== "running") return;
  const [frequency, beeps] = tone;
  for (let beep = 0; beep < beeps; beep++) {
    const [start, gain] = [audio.currentTime + 0.22 * beep, new GainNode(audio, { gain: 0 })];
    const oscillator = new OscillatorNode(audio, { frequency, type: "triangle" });
    gain.gain.setTargetAtTime(0.3, start, 0.005).setTargetAtTime(0, start + 0.12, 0.01);
    oscillator.connect(gain).connect(audio.destination);
    oscillator.start(start);
    oscillator.stop(start + 0.2);
  }
}

function unblock() {
  if (audio.state !== "running") audio.resume().then(refresh);
}

for (const gesture of ["click", "keydown"]) addEventListener(gesture, unblock);
setInterval(sound, REPEAT);
