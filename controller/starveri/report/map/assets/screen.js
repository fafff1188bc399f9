// Shows one instant of a history. The browser may share its cores with the network that it shows,
// so nothing is drawn until something has changed or the satellites have visibly moved.

const TOP_SPEED_DEG_PER_S = 0.07; // of a low satellite over the ground
const VISIBLE_MOVE_PX = 0.3;
const REACH_PX = 12; // of the pointer

class MapScreen {
  history = new RunHistory();
  atS = 0;
  #chosen = null;
  #stale = new Set();
  #drawn = {};

  /** `chartSpan` gives the first and the last second of the chart. */
  constructor(world, chartSpan) {
    Object.assign(this, { world, chartSpan });
    this.layout = ["shell", "plane", "slot"].map((key) => unpacked(world[key], Uint32Array));
    this.sky = new Sky(this.layout[0].length);
    this.ground = new Ground(world);
    this.painter = new NetworkPainter(world, this.sky, this.ground.areas, this.history.places);
    this.view = new View(byId("map"), {
      onMove: () => this.redraw("ground", "network"),
      onPoint: () => this.redraw("tip"),
      onClick: (x, y) => this.#chooseNear(x, y),
    });
    new ResizeObserver(() => this.redraw("panel")).observe(byId("chart"));
    byId("fit-world").onclick = () => this.view.set(0, 0, 0);
    byId("fit-flow").onclick = () => this.fitFlow();
    byId("flow").onchange = ({ target }) => {
      this.#choose(this.step.flows[target.selectedIndex]);
      this.fitFlow();
    };
    showFacts(world, this.sky.points.length);
  }

  get step() {
    return this.history.stepAt(this.atS);
  }

  get flow() {
    const { flows } = this.step;
    return flows.find((flow) => flowKey(flow.src, flow.dst) === this.#chosen) ?? flows[0];
  }

  /** The scenario's time. Satellites fly no further than the step's plans hold. */
  get timeS() {
    const { step } = this;
    return step.time_s + clamp(this.atS - step.at_s + (step.into_step_s ?? 0), 0, this.world.step_s);
  }

  show(atS) {
    this.atS = atS;
    const { step, flow } = this;
    const packet = flow && this.history.packetAt(flow, atS);
    const movedPx = Math.abs(this.timeS - this.sky.timeS) * TOP_SPEED_DEG_PER_S * this.view.scale;
    if (step !== this.#drawn.step || packet !== this.#drawn.packet) this.redraw("network", "panel");
    else if (movedPx >= VISIBLE_MOVE_PX) this.redraw("network");
    if (step !== this.#drawn.step && this.view.isFitted && flow) this.#keepInView();
    this.#drawn = { step, packet };
    showClock(this.world, this.timeS);
  }

  fitFlow() {
    if (!this.step) return;
    this.sky.moveTo(this.timeS);
    const { flow, step, painter } = this;
    const areas = this.ground.areas.flatMap((area) => [area.head, area.foot]);
    this.view.fit(flow ? [...this.#flowPoints(), ...painter.pointsOf(step.nlrps.flat()), ...areas] : []);
  }

  #flowPoints() {
    return [...this.painter.pathOf(this.flow), ...this.painter.pointsOf(this.flow.detour)];
  }

  /** Until the user moves the map, it follows a path that would leave it. */
  #keepInView() {
    this.sky.moveTo(this.timeS);
    if (!this.#flowPoints().every((point) => this.view.shows(point))) this.fitFlow();
  }

  redraw(...parts) {
    if (!this.#stale.size) requestAnimationFrame(() => this.#draw());
    for (const part of parts) this.#stale.add(part);
  }

  #draw() {
    const stale = this.#stale;
    this.#stale = new Set();
    if (!this.step) return;
    const { step, flow, view } = this;
    const stopped = flow && this.history.stoppedAt(flow, this.atS);
    if (stale.has("ground")) this.ground.draw(view);
    if (stale.has("network")) this.sky.moveTo(this.timeS);
    const pointed = this.#showTip();
    if (stale.has("network") || pointed !== this.pointed) {
      this.painter.draw(view, { step, flow, stopped, pointed });
    }
    this.pointed = pointed;
    if (stale.has("panel")) this.#showPanel(step, flow, stopped);
  }

  #showPanel(step, flow, stopped) {
    const { history, atS } = this;
    showText("attack", step.attack && `attack: ${step.attack}`);
    byId("legend-nlrp").hidden &&= !step.nlrps.length;
    byId("legend-detour").hidden &&= !flow?.detour.length;
    byId("legend-failed").hidden &&= !step.failed.length;
    showFlowChoice(step.flows, flow);
    if (!flow) return showText("plan", "Add [[flows]] to the scenario, or run: starveri ping A B");
    const { model, pings: there } = history.of(flow.src, flow.dst);
    const pings = [...there, ...history.of(flow.dst, flow.src).pings].sort((a, b) => a.at_s - b.at_s);
    const ping = pings[lastAtMost(pings, "at_s", atS)];
    showPlan(flow, stopped, this.sky.points.length);
    showRoundTrip(flow, ping?.at_s >= atS - history.freshS ? ping : null, !flow.steps);
    drawChart(model, pings, this.chartSpan(), this.world.source === "live" ? null : atS);
    showLegs(flow, history.packetAt(flow, atS));
    showCounts(flow);
  }

  /** Describes the router under the pointer, and returns its point. */
  #showTip() {
    const { view, step, flow } = this;
    const id = view.pointer ? this.#nearest(this.painter.routers, ...view.pointer) : -1;
    if (id < 0) return showText("tip", "");
    const point = this.painter.routers[id];
    const [shell, plane, slot] = this.layout.map((column) => column[id]);
    const angle = (deg, sides) => `${Math.abs(deg).toFixed(1)}° ${sides[+(deg < 0)]}`;
    const roles = {
      "at risk": step.risk, failed: step.failed, relay: flow?.relays, "on the path": flow?.path,
      "on the detour": flow?.detour, "on the NLRP": step.nlrps.flat(),
    };
    const lines = [
      this.painter.nameOf(id),
      point.name ? `relay station, id ${id}` : `shell ${shell}, plane ${plane}, slot ${slot}`,
      `${angle(point.lat, "NS")}, ${angle(point.lon, "EW")}${point.name ? "" : `, ${point.altitudeKm.toFixed(0)} km`}`,
      Object.keys(roles).filter((role) => roles[role]?.includes(id)).join(", "),
    ];
    showTip(lines.join("\n").trim(), view.pixel(point), view);
    return point;
  }

  #nearest(points, x, y) {
    let [nearest, leastPx] = [-1, REACH_PX];
    points.forEach((point, index) => {
      const [pointX, pointY] = this.view.pixel(point);
      const awayPx = Math.hypot(pointX - x, pointY - y);
      if (awayPx < leastPx) [nearest, leastPx] = [index, awayPx];
    });
    return nearest;
  }

  #chooseNear(x, y) {
    const planned = this.step?.flows.filter((flow) => flow.path.length) ?? [];
    const points = planned.flatMap((flow) =>
      pointsAlong(this.painter.pathOf(flow)).map((point) => ({ ...point, flow })));
    this.#choose(points[this.#nearest(points, x, y)]?.flow);
  }

  #choose(flow) {
    if (flow) this.#chosen = flowKey(flow.src, flow.dst);
    this.redraw("network", "panel");
  }
}

let mapScreen = null;
