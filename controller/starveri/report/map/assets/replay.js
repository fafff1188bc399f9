// Plays the history that the page carries in itself.

const SPEEDS = [1, 3, 10, 30, 100, 300, 1000];
const LONGEST_PLAY_S = 240; // the first speed is the least that gets through in this time

async function readReplay() {
  const packed = new Blob([unpacked(byId("data").textContent)]);
  return new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

function markAttacks(steps, firstS, lastS) {
  let band = null;
  steps.forEach((step, i) => {
    if (!step.attack) return;
    if (step.attack !== steps[i - 1]?.attack) {
      band = { mark: byId("track").appendChild(element("div")), fromS: step.at_s };
      band.mark.title = `attack: ${step.attack}`;
      band.mark.style.left = `${(100 * (step.at_s - firstS)) / (lastS - firstS)}%`;
    }
    band.mark.style.width = `${(100 * ((steps[i + 1]?.at_s ?? lastS) - band.fromS)) / (lastS - firstS)}%`;
  });
}

function wireControls(screen, firstS, lastS) {
  const [slider, speed, button] = ["slider", "speed", "play"].map(byId);
  let playing = null;
  const goTo = (atS) => {
    slider.value = atS;
    screen.show(atS);
  };
  const stop = () => {
    cancelAnimationFrame(playing);
    playing = null;
    button.textContent = "Play";
  };
  const playFrom = (beforeMs) => {
    playing = requestAnimationFrame((nowMs) => {
      const passedS = clamp(nowMs - beforeMs, 0, 500) / 1000;
      goTo(Math.min(screen.atS + passedS * SPEEDS[speed.selectedIndex], lastS));
      if (screen.atS < lastS) playFrom(nowMs);
      else stop();
    });
  };
  button.onclick = () => {
    if (playing !== null) return stop();
    if (screen.atS >= lastS) goTo(firstS);
    button.textContent = "Pause";
    playFrom(performance.now());
  };
  speed.append(...SPEEDS.map((times) => element("option", "", `${times}×`)));
  const fitting = SPEEDS.findIndex((times) => (lastS - firstS) / times <= LONGEST_PLAY_S);
  speed.selectedIndex = fitting < 0 ? SPEEDS.length - 1 : fitting;
  Object.assign(slider, { min: firstS, max: lastS });
  // The slider rounds its value, and must still reach the last step.
  slider.oninput = () => screen.show(Math.min(slider.valueAsNumber + 1e-6, lastS));
  slider.onkeydown = (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!move) return;
    event.preventDefault();
    const { steps } = screen.history;
    goTo(steps[clamp(steps.indexOf(screen.step) + move, 0, steps.length - 1)].at_s);
  };
  goTo(firstS);
}

async function playReplay() {
  const { world, sky, places, steps, pings, stride, ping_gap_s } = await readReplay();
  const firstS = steps[0].at_s;
  const lastS = Math.max(steps.at(-1).at_s, firstS + 0.001);
  byId("controls").hidden = false;
  const screen = new MapScreen(world, () => [firstS, Math.max(lastS, firstS + 1)]);
  screen.sky.setKeys(sky);
  screen.history.freshS += 2 * ping_gap_s;
  screen.history.addPlaces(places);
  for (const step of steps) screen.history.addStep(step);
  for (const ping of pings) screen.history.addPing(ping);
  showText("source", `replay of a ${world.source}`);
  const notes = [
    `${+firstS.toFixed(1)} to ${+lastS.toFixed(1)} s`,
    stride > 1 && `1 step in ${stride}`,
    ping_gap_s && "pings thinned",
  ];
  showText("span", notes.filter(Boolean).join(", "));
  markAttacks(steps, firstS, lastS);
  wireControls(screen, firstS, lastS);
  screen.fitFlow();
  mapScreen = screen;
}

playReplay();
