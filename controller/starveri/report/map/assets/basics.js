// What every other script uses. Text only ever enters the page as text nodes.

const DEGREES = 180 / Math.PI;
const FONT = "system-ui, sans-serif";
const COLOUR = Object.fromEntries(
  "sea land border grid rule text quiet link satellite path other risk detour nlrp"
    .split(" ")
    .map((name) => [name, getComputedStyle(document.body).getPropertyValue(`--${name}`).trim()]),
);

const byId = (id) => document.getElementById(id);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const wrapped = (lonDeg) => lonDeg - 360 * Math.round(lonDeg / 360);
const counted = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** Sets an element's text, and hides it when there is none. */
function showText(id, text, isAlarm = false) {
  const target = byId(id);
  if (target.textContent !== (text || "")) target.textContent = text || "";
  target.hidden = !text;
  target.classList.toggle("alarm", isAlarm);
}

function unpacked(base64, ArrayType = Uint8Array) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ArrayType(bytes.buffer);
}

/** The index of the last item whose `key` is at most `value`, or -1. */
function lastAtMost(items, key, value) {
  let low = 0;
  let high = items.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (items[middle][key] <= value) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

/** A canvas's context, cleared, in CSS pixels and as sharp as the screen allows. */
function freshContext(canvas) {
  const width = Math.round(canvas.clientWidth * devicePixelRatio);
  const height = Math.round(canvas.clientHeight * devicePixelRatio);
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  context.lineJoin = "round";
  return context;
}

function traceCross(context, x, y, radius) {
  for (const side of [-radius, radius]) {
    context.moveTo(x - radius, y - side);
    context.lineTo(x + radius, y + side);
  }
}
