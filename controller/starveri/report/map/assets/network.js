// The upper canvas: links, satellites, flows and their labels, from the back to the front.

const LABEL_SIDES = [[0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [-1, 1], [1, -1], [-1, -1]];
const LABEL_COST = 100; // of hiding another label or leaving the map, where a bit of path costs 1

class NetworkPainter {
  constructor(world, sky, areas, places) {
    Object.assign(this, { sky, areas, places });
    this.linkEnds = unpacked(world.link_ends, Uint32Array);
    this.stations = new Map(world.relay_stations.map((s) => [s.name, { ...pointAt(s.lat_deg, s.lon_deg), name: s.name }]));
    this.routers = [...sky.points, ...this.stations.values()]; // by id; the sky moves its points in place
  }

  nameOf(id) {
    return this.routers[id].name ?? `sat${id}`;
  }

  /** A node's point by its name in a verdict: a place, a relay station, or "sat12". */
  pointOf(name) {
    return this.places.get(name) ?? this.stations.get(name) ?? this.sky.points[name.slice(3)];
  }

  /** Of routers' ids, and the names of any places among them. */
  pointsOf(nodes) {
    return nodes.map((node) => (typeof node === "string" ? this.places.get(node) ?? this.stations.get(node) : this.routers[node])).filter(Boolean);
  }

  pathOf(flow) {
    const points = [this.places.get(flow.src), ...this.pointsOf(flow.path), this.places.get(flow.dst)];
    return points.filter(Boolean);
  }

  draw(view, { step, flow, stopped, pointed }) {
    this.view = view;
    this.context = freshContext(byId("map"));
    this.taken = [];
    this.labelled = new Set();
    this.#links(step);
    this.#satellites();
    for (const point of this.stations.values()) this.#mark(point, 4, 4, COLOUR.satellite, null, 0.5);
    for (const outline of step.nlrps) {
      this.#stroke([this.pointsOf([...outline, ...outline.slice(0, 1)])], COLOUR.nlrp, 2, [2, 4]);
    }
    this.#otherFlows(step.flows.filter((other) => other !== flow));
    if (flow) this.#paths(flow);
    for (const point of this.pointsOf(step.failed)) this.#mark(point, 4, 4, COLOUR.sea, COLOUR.text, 0.5);
    for (const point of this.pointsOf(step.risk)) {
      this.#mark(point, 3, 8.5, COLOUR.risk, COLOUR.sea);
      this.#reserve(point, 5);
    }
    if (flow) this.#checkpoints(flow, stopped);
    for (const area of this.areas) this.#label(area.foot, area.name, COLOUR.risk, 12, 6);
    if (step.flows.length <= 12) {
      for (const [name, point] of this.places) this.#label(point, name, COLOUR.quiet, 11, 9);
    }
    if (pointed) this.#mark(pointed, 24, 10, null, COLOUR.text);
  }

  #links(step) {
    const { context, view, linkEnds } = this;
    const { points } = this.sky;
    const down = unpacked(step.links_down);
    // The denser the mesh on screen, the fainter. A hairline is also by far the quickest to draw.
    const spacingPx = view.scale * Math.sqrt((360 * 120) / points.length);
    context.globalAlpha = clamp(spacingPx / 170, 0.06, 0.26) * Math.min(devicePixelRatio, 2);
    Object.assign(context, { strokeStyle: COLOUR.link, lineWidth: 1 / devicePixelRatio });
    const pieceDeg = clamp(45 / view.scale, 2, 20);
    context.beginPath();
    for (let link = 0; link < linkEnds.length / 2; link++) {
      if (down.length && down[link >> 3] & (128 >> (link & 7))) continue;
      const a = points[linkEnds[2 * link]];
      traceLine(context, view, extendArc([a.lon, a.lat], a, points[linkEnds[2 * link + 1]], pieceDeg));
    }
    context.stroke();
    context.globalAlpha = 1;
    this.dotPx = clamp(spacingPx / 12, 1.3, 4.5);
  }

  #satellites() {
    const { context, view, dotPx } = this;
    Object.assign(context, { fillStyle: COLOUR.satellite, globalAlpha: 0.75 });
    for (const point of this.sky.points) {
      const [x, y] = view.pixel(point);
      if (x < -5 || y < -5 || x > view.width + 5 || y > view.height + 5) continue;
      if (dotPx < 2.5) {
        context.fillRect(x - dotPx / 2, y - dotPx / 2, dotPx, dotPx);
      } else {
        context.beginPath();
        context.arc(x, y, dotPx / 2, 0, 2 * Math.PI);
        context.fill();
      }
    }
    context.globalAlpha = 1;
  }

  #otherFlows(flows) {
    const isCrowd = flows.length > 12;
    const paths = flows.filter((flow) => flow.path.length).map((flow) => this.pathOf(flow));
    this.context.globalAlpha = isCrowd ? 0.35 : 0.9;
    this.#stroke(paths, COLOUR.other, isCrowd ? 1 / devicePixelRatio : 1.5);
    for (const point of this.pointsOf(flows.flatMap((flow) => flow.relays))) {
      this.#mark(point, 4, isCrowd ? 3 : 5, COLOUR.other);
    }
    for (const point of this.places.values()) this.#mark(point, 12, 3.5, COLOUR.sea, COLOUR.quiet);
    this.context.globalAlpha = 1;
  }

  #paths(flow) {
    if (!flow.path.length) return;
    this.#stroke([this.pathOf(flow)], `${COLOUR.path}30`, 9);
    this.#stroke([this.pathOf(flow)], COLOUR.path, 3);
    this.#stroke([this.pointsOf(flow.detour)], COLOUR.detour, 2.5, [8, 6]);
    for (const point of this.pointsOf(flow.detour)) this.#mark(point, 12, 4, COLOUR.detour, COLOUR.sea);
    for (const point of this.pointsOf(flow.path)) this.#mark(point, 12, 4.5, COLOUR.path, COLOUR.sea);
  }

  #checkpoints(flow, stopped) {
    const ends = [flow.src, flow.dst].filter((name) => this.places.has(name));
    const stop = stopped && this.pointOf(stopped.stopped_at);
    for (const point of this.pointsOf(flow.relays)) this.#mark(point, 4, 9, COLOUR.text, COLOUR.sea);
    for (const point of this.pointsOf([flow.path[0], flow.path.at(-1)])) this.#mark(point, 4, 6.5, COLOUR.text, COLOUR.sea);
    for (const name of ends) this.#mark(this.places.get(name), 16, 5.5, COLOUR.sea, COLOUR.text);
    for (const points of [flow.path.length ? this.pathOf(flow) : [], this.pointsOf(flow.detour)]) {
      for (const point of pointsAlong(points)) this.#reserve(point, 3);
    }
    for (const point of this.places.values()) this.#reserve(point, 5);
    if (stop) {
      this.#mark(stop, 24, 11, COLOUR.detour, COLOUR.sea);
      this.context.beginPath();
      traceCross(this.context, ...this.view.pixel(stop), 4.5);
      this.context.lineWidth = 2.5;
      this.context.stroke();
      this.#label(stop, `${stopWords(flow, stopped)}: ${stopped.verdict}`, COLOUR.detour, 13, 16);
    }
    for (const name of ends) this.#label(this.places.get(name), name, COLOUR.text, 14);
    for (const id of flow.relays) this.#label(this.routers[id], this.nameOf(id), COLOUR.text, 11);
    for (const point of this.pointsOf(flow.path)) if (point.name) this.#label(point, point.name, COLOUR.quiet, 11);
  }

  #stroke(paths, colour, width, dashes = []) {
    const { context } = this;
    context.beginPath();
    for (const points of paths) traceLine(context, this.view, lineThrough(points));
    Object.assign(context, { strokeStyle: colour, lineWidth: width });
    context.setLineDash(dashes);
    context.stroke();
    context.setLineDash([]);
  }

  /** A regular polygon with a corner at the top, unless it is turned by a share of a side. */
  #mark(point, corners, radius, fill, stroke = null, turn = 0) {
    const { context } = this;
    const [x, y] = this.view.pixel(point);
    context.beginPath();
    for (let corner = 0; corner < corners; corner++) {
      const angle = (2 * Math.PI * (corner + turn)) / corners;
      context.lineTo(x + radius * Math.sin(angle), y - radius * Math.cos(angle));
    }
    context.closePath();
    Object.assign(context, { fillStyle: fill, strokeStyle: stroke, lineWidth: 1.75 });
    if (fill) context.fill();
    if (stroke) context.stroke();
  }

  /** Keeps labels off a point. */
  #reserve(point, radius) {
    const [x, y] = this.view.pixel(point);
    this.taken.push({ x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius, cost: 1 });
  }

  /** On the side of its point where it hides least. A small label that finds no room is left out. */
  #label(point, text, colour, sizePx, gap = 13) {
    const { context, view, taken } = this;
    if (this.labelled.has(point) || !view.shows(point)) return;
    context.font = `${sizePx > 11 ? 700 : 400} ${sizePx}px ${FONT}`;
    const [x, y] = view.pixel(point);
    const [width, height] = [context.measureText(text).width, sizePx + 2];
    const spots = LABEL_SIDES.map(([right, down]) => {
      const away = right && down ? gap * 0.7 : gap;
      const spot = { x: x - width / 2 + right * (width / 2 + away), y: y - height / 2 + down * (height / 2 + away) };
      const isInside = spot.x >= 0 && spot.y >= 0 && spot.x + width <= view.width && spot.y + height <= view.height;
      const hidden = taken.filter((box) =>
        spot.x < box.x + box.width && spot.x + width > box.x && spot.y < box.y + box.height && spot.y + height > box.y);
      return { ...spot, hides: hidden.reduce((sum, box) => sum + box.cost, isInside ? 0 : LABEL_COST) };
    });
    const spot = spots.reduce((best, other) => (other.hides < best.hides ? other : best));
    if (spot.hides > (sizePx > 11 ? Infinity : 2)) return;
    this.labelled.add(point);
    taken.push({ ...spot, width, height, cost: LABEL_COST });
    Object.assign(context, { textBaseline: "top", fillStyle: colour, strokeStyle: COLOUR.sea, lineWidth: 4 });
    context.strokeText(text, spot.x, spot.y + 1);
    context.fillText(text, spot.x, spot.y + 1);
  }
}

function stopWords(flow, packet) {
  const what = packet.stopped_at === packet.src ? "refused" : "rejected";
  return `${packet.src === flow.src ? "" : "on the way back, "}${what} at ${packet.stopped_at}`;
}
