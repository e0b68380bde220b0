// Numbers, times and addresses in words. Every time on the page is in the browser's zone.

export const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;

const digits = (value) => Number(value.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 5 });

export const percent = (share) => `${Math.round(share * 100)}%`;

export const times = (factor) => `${factor.toFixed(factor < 1.2 ? 2 : factor < 20 ? 1 : 0)}×`;

export const duration = (seconds) => (seconds >= 0.9995 ? `${digits(seconds)} s` : `${digits(seconds * 1000)} ms`);

export function signed(seconds) {
  const size = Math.abs(seconds);
  return size < 5e-5 ? "0" : `${seconds > 0 ? "+" : "−"}${duration(size < 0.01 ? Number(size.toPrecision(2)) : size)}`;
}

export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export const capital = (text) => text[0].toUpperCase() + text.slice(1);

export const clock = (time) => new Date(time * 1000).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });

export const day = (time) => new Date(time * 1000).toLocaleDateString([], { month: "short", day: "numeric" });

// The daemon writes moments in UTC.
export const local = (text) => text.replace(/([\d-]{10}) ([\d:]{8}Z)/g, (_, date, time) => clock(Date.parse(`${date}T${time}`) / 1000));

// Gives the name, the quantity, and for a call its target.
export const parts = (address) => (address.match(/^(.*)\.(calls|sends)\.(.*)$/) ?? address.match(/^(.*)\.(\w+)$/)).slice(1);

export const isDuration = (address) => /^(demand|delay|think|latency|p\d+)$/.test(parts(address)[1]);

export function amount(address, value) {
  if (isDuration(address)) return duration(value);
  if (address.endsWith(".utilization")) return percent(value);
  return digits(value) + (address.endsWith(".background") ? " cores" : "");
}

const QUANTITIES = {
  demand: "CPU per request",
  cost: "CPU per request",
  delay: "waiting per request",
  background: "CPU outside requests",
  think: "a user's pause",
  rate: "requests a second",
  errors: "failed requests",
  quota: "CPU limit",
  utilization: "CPU in use",
};

export function plain(address) {
  const [name, quantity, target] = parts(address);
  return `${name}: ${target ? `${quantity === "calls" ? "calls" : "messages"} to ${target}` : (QUANTITIES[quantity] ?? quantity)}`;
}

const RESOURCES = { cores: "the CPU", quota: "the CPU limit", threads: "the thread pool" };

export const resource = (address) => `${RESOURCES[parts(address)[1]]} of ${parts(address)[0]}`;
