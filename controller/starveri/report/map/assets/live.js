// Follows a live network. The server holds each request until it has a new step.

const CHART_S = 90;
const LEAST_POLL_GAP_MS = 250;
const RETRY_MS = 2000;
const TICK_MS = 40;

const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));

async function fetchJson(path) {
  const response = await fetch(path);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** A tab that nobody looks at asks for nothing. */
async function untilVisible() {
  while (document.hidden) {
    await new Promise((resume) => document.addEventListener("visibilitychange", resume, { once: true }));
  }
}

async function followNetwork() {
  const world = await fetchJson("world");
  let [run, seen, firstS, clockS] = [null, {}, null, null];
  const screen = new MapScreen(world, () => {
    const fromS = Math.max(firstS, screen.atS - CHART_S);
    return [fromS, Math.max(screen.atS, fromS + CHART_S / 3)];
  });
  const { history } = screen;
  setInterval(() => clockS && !document.hidden && screen.show(clockS()), TICK_MS);
  for (;;) {
    await untilVisible();
    const leastGap = pause(LEAST_POLL_GAP_MS);
    const frame = await fetchJson(`frame?${new URLSearchParams(seen)}`).catch(() => null);
    if (!frame) {
      clockS = null;
      showText("source", "the network is down", true);
      await pause(RETRY_MS);
      continue;
    }
    if (run && run !== frame.run) return location.reload();
    ({ run, seen } = frame);
    const { step, pings } = frame;
    if (frame.sky) screen.sky.setKeys(frame.sky);
    history.addPlaces(step.places);
    history.addStep(step);
    for (const ping of pings) history.addPing(ping);
    history.forgetBefore(step.at_s - CHART_S);
    firstS ??= Math.min(step.at_s, pings[0]?.at_s ?? Infinity);
    const beganMs = performance.now() - 1000 * frame.age_s;
    clockS = () => step.at_s + (performance.now() - beganMs) / 1000;
    showText("source", "live");
    screen.show(clockS());
    if (!mapScreen) screen.fitFlow();
    mapScreen = screen;
    await leastGap;
  }
}

followNetwork();
