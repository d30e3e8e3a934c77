// Numbers and times as text, in the reader's locale.

const format = (options) => new Intl.NumberFormat(undefined, options).format;
const whole = format({ maximumFractionDigits: 0 });
const fine = format({ maximumSignificantDigits: 3 });
const finer = format({ maximumSignificantDigits: 4 });
const scientific = format({ notation: "scientific", maximumSignificantDigits: 3 });
const timeOfDay = new Intl.DateTimeFormat(undefined, { timeStyle: "medium" }).format;
const dayAndTime = new Intl.DateTimeFormat(undefined, { dateStyle: "short", timeStyle: "short" }).format;

export const NOTHING = "–";
export const percent = format({ style: "percent", maximumFractionDigits: 1 });

/** In full below `shortenFrom`. */
export function number(value, shortenFrom = 1e9) {
  if (!Number.isFinite(value)) return NOTHING;
  const size = Math.abs(value);
  if (size >= 1e15 || (size && size < 1e-4)) return scientific(value);
  if (size >= shortenFrom) {
    const thousands = Math.floor(Math.log10(size) / 3); // Some locales would write millions as "m".
    return finer(value / 1000 ** thousands) + " kMGT"[thousands];
  }
  return size >= 100 ? whole(value) : fine(value);
}

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export function seconds(value) {
  if (!Number.isFinite(value)) return NOTHING;
  if (value === 0) return "0";
  if (value < 1) return `${number(Math.round(value * 1e4) / 10)} ms`;
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => value >= 2 * s) ?? [1, "s"];
  return `${number(Math.round((10 * value) / size) / 10)} ${unit}`;
}

export function length(value, inMetres) {
  if (!inMetres) return number(value, 1e6);
  return value < 1000 ? `${whole(value)} m` : `${number(value / 1000)} km`;
}

/** `at` is in seconds since 1970. */
export const clock = (at) => (Date.now() / 1000 - at < 43200 ? timeOfDay : dayAndTime)(at * 1000);

/** The least of 1, 2, 5, 10, 20, … that is at least `size`. */
export function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * ([1, 2, 5].find((step) => step * power >= size) ?? 10);
}

export function extent(values) {
  let low = Infinity;
  let high = -Infinity;
  for (const value of values) {
    if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}
