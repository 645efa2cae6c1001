// Numbers, times and names as an operator reads and types them.

const two = (number) => String(number).padStart(2, "0");
const minus = (text) => text.replace(/^-(?=[0.]*$)/, "").replace(/^-/, "−");

/** A number to four figures of `size`, so that its digits keep their places as it moves. */
export function number(value, size = Math.abs(value)) {
  if (!size) return "0";
  if (size >= 1e7 || size < 1e-5) return minus(value.toExponential(3));
  return minus(value.toFixed(Math.max(0, 3 - Math.floor(Math.log10(size)))));
}

/** A number with no more digits than it needs, for limits and parameters. */
export const short = (value) => minus(String(Number(value.toPrecision(6))));

/** Any value that a command or the audit trail may hold. */
export function plain(value) {
  if (typeof value === "number") return short(value);
  if (Array.isArray(value)) {
    return value.length > 8 ? `${value.length} values` : value.map(plain).join(", ");
  }
  if (value?.constructor !== Object) return String(value ?? "");
  return Object.entries(value)
    .map(([key, item]) => `${key} ${plain(item)}`)
    .join(", ");
}

/** Whether a text such as 1,000 has a comma that may part thousands as well as decimals. */
export const isAmbiguous = (text) => /^[+−-]?[1-9]\d{0,2},\d{3}(?!\d)/.test(text.trim());

/** Why `parseNumber` made nothing of a text. */
export function notANumber(text) {
  if (!text.trim()) return "Nothing was sent: a number is missing.";
  if (!isAmbiguous(text)) return `“${text}” is not a number.`;
  const [whole, decimal] = ["", "."].map((mark) => text.trim().replace(",", mark));
  return `“${text}” can be read in two ways. Type ${whole} or ${decimal}.`;
}

/** A typed number, which may have a decimal comma, or else NaN. */
export function parseNumber(text) {
  if (isAmbiguous(text)) return NaN;
  const typed = text.trim().replace("−", "-").replace(",", ".");
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(typed) ? Number(typed) : NaN;
}

/** Unix time as 14:03:59, in the browser's time zone. */
export function clock(time) {
  const at = new Date(time * 1000);
  return `${two(at.getHours())}:${two(at.getMinutes())}:${two(at.getSeconds())}`;
}

/** Unix time as 2026-03-01. */
export function date(time) {
  const at = new Date(time * 1000);
  return `${at.getFullYear()}-${two(at.getMonth() + 1)}-${two(at.getDate())}`;
}

export const moment = (time) => `${date(time)} ${clock(time)}`;

/** Seconds as "250 ms", "45 s" or "2 h 5 min". */
export function duration(seconds) {
  if (seconds <= 0) return "0 s";
  if (seconds < 1e-3) return `${Number((seconds * 1e6).toPrecision(3))} µs`;
  if (seconds < 1) return `${Number((seconds * 1e3).toPrecision(3))} ms`;
  if (seconds < 59.5) return `${Number(seconds.toPrecision(2))} s`;
  const whole = Math.round(seconds);
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
    [1, "s"],
  ];
  const first = units.findIndex(([size]) => whole >= size);
  const [[large, name], [small, smallName]] = units.slice(first);
  const rest = Math.floor((whole % large) / small);
  return `${Math.floor(whole / large)} ${name}${rest ? ` ${rest} ${smallName}` : ""}`;
}

/** "out_of_service" as "Out of service". */
export const words = (key) => key.charAt(0).toUpperCase() + key.slice(1).replaceAll("_", " ");
