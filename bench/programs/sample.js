// An everyday script: classes, maps, regular expressions, sorting, JSON and compression.
const { createHash } = require("node:crypto");
const { gunzipSync, gzipSync } = require("node:zlib");

let seed = 1;
const random = (limit) => (seed = (seed * 16807) % 2147483647) % limit;
const word = () => Array.from({ length: 2 + random(3) }, () => "bdklmnst"[random(8)] + "aeiou"[random(5)]).join("");

class Order {
  constructor(id) {
    Object.assign(this, { id, customer: word(), note: `${word()} ${random(1000)} ${word()}`, cents: random(100_000) });
  }
}

const text = JSON.stringify(Array.from({ length: 20_000 }, (_, id) => new Order(id)));
const totals = new Map();
for (const { customer, note, cents } of JSON.parse(gunzipSync(gzipSync(text)))) {
  const key = `${customer.slice(0, 4)}/${note.replace(/(\w+) (\d)\d* \w+/, "$2")}`;
  totals.set(key, (totals.get(key) ?? 0) + cents);
}
const lines = [...totals]
  .toSorted(([a, x], [b, y]) => y - x || (a < b ? -1 : 1))
  .map(([key, cents]) => `${key} ${(cents / 100).toFixed(2)}`);
console.log(lines.length, createHash("sha1").update(lines.join("\n")).digest("hex"));
