const COMPACT = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const WHOLE = new Intl.NumberFormat("en");

/** 1234567 is "1.23 M". With `unit`, the prefixes are binary: "1.18 MiB". */
export function formatCompact(value: number, unit?: "B"): string {
  const step = unit ? 1024 : 1000;
  let power = 0;
  while (value >= 999.5 * step ** power && power < 4) power++;
  const prefix = (unit ? ["", "Ki", "Mi", "Gi", "Ti"] : ["", "k", "M", "G", "T"])[power];
  return `${COMPACT.format(power === 0 ? Math.round(value) : value / step ** power)} ${prefix}${unit ?? ""}`.trim();
}

export function formatCount(value: number): string {
  return WHOLE.format(value);
}

export function formatDuration(ms: number): string {
  if (ms < 0.9995) return `${Math.round(ms * 1000)} µs`;
  return ms < 999.5 ? `${COMPACT.format(ms)} ms` : `${COMPACT.format(ms / 1000)} s`;
}

/** Turns an error message, which is worded to follow a colon, into a sentence with a capital and a full stop. */
export function sentence(text: string): string {
  const capital = /^[a-z]+[ :]/.test(text) ? text[0]!.toUpperCase() + text.slice(1) : text;
  return /[.!?]$/.test(capital) ? capital : `${capital}.`;
}
