// Which part of the world is on show. Longitude and latitude are x and y, and the world repeats.

const MOST_PIXELS_PER_DEGREE = 200;
const CLICK_SLOP_PX = 4;

class View {
  lon = 0;
  lat = 0;
  scale = 1; // pixels per degree
  pointer = null;
  isFitted = false; // as `fit` left it

  constructor(canvas, { onMove, onPoint, onClick }) {
    Object.assign(this, { canvas, onMove });
    this.#measure();
    new ResizeObserver(() => {
      const before = this.width;
      this.#measure();
      const { isFitted } = this;
      this.set(this.lon, this.lat, (this.scale * this.width) / before);
      this.isFitted = isFitted;
    }).observe(canvas);
    this.#followPointer(onPoint, onClick);
    this.#followKeys();
  }

  x = (lon) => this.width / 2 + (lon - this.lon) * this.scale;
  y = (lat) => this.height / 2 - (lat - this.lat) * this.scale;

  /** The copy of a point that is nearest to the middle. */
  pixel(point) {
    return [this.x(this.lon + wrapped(point.lon - this.lon)), this.y(point.lat)];
  }

  shows(point) {
    const [x, y] = this.pixel(point);
    return x >= 0 && y >= 0 && x <= this.width && y <= this.height;
  }

  /** Calls `draw` with each whole turn that brings some of a span of longitudes into view. */
  eachTurn(west, east, draw) {
    const half = this.width / 2 / this.scale;
    let turn = 360 * Math.ceil((this.lon - half - east) / 360);
    for (; west + turn <= this.lon + half; turn += 360) draw(turn);
  }

  set(lon, lat, scale) {
    this.scale = clamp(scale, this.width / 360, MOST_PIXELS_PER_DEGREE);
    const room = Math.max(90 - this.height / 2 / this.scale, 0);
    this.lon = wrapped(lon);
    this.lat = clamp(lat, -room, room);
    this.isFitted = false;
    this.onMove();
  }

  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const scale = clamp(this.scale * factor, this.width / 360, MOST_PIXELS_PER_DEGREE);
    const shift = 1 / this.scale - 1 / scale;
    this.set(this.lon + (x - this.width / 2) * shift, this.lat - (y - this.height / 2) * shift, scale);
  }

  /** Shows the points with a margin, leaving out the widest stretch of longitude without any. */
  fit(points) {
    if (!points.length) return this.set(0, 0, 0);
    const lons = points.map((point) => wrapped(point.lon)).sort((a, b) => a - b);
    const gaps = lons.map((lon, i) => lon - (i ? lons[i - 1] : lons.at(-1) - 360));
    const widest = Math.max(...gaps);
    const [west, wide] = [lons[gaps.indexOf(widest)], 360 - widest];
    const lats = points.map((point) => point.lat);
    const [south, north] = [Math.min(...lats), Math.max(...lats)];
    const scale = Math.min(this.width / (wide * 1.12 + 20), this.height / ((north - south) * 1.2 + 15));
    this.set(west + wide / 2, (south + north) / 2, scale);
    this.isFitted = true;
  }

  #measure() {
    this.width = Math.max(this.canvas.clientWidth, 1);
    this.height = Math.max(this.canvas.clientHeight, 1);
  }

  #followPointer(onPoint, onClick) {
    const listen = (type, handler) => this.canvas.addEventListener(type, handler, { passive: false });
    let drag = null;
    listen("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      drag = { x: event.offsetX, y: event.offsetY, lon: this.lon, lat: this.lat, hasMoved: false };
    });
    listen("pointermove", ({ offsetX: x, offsetY: y }) => {
      this.pointer = drag ? null : [x, y];
      if (!drag) return onPoint();
      drag.hasMoved ||= Math.hypot(x - drag.x, y - drag.y) > CLICK_SLOP_PX;
      if (!drag.hasMoved) return;
      this.set(drag.lon - (x - drag.x) / this.scale, drag.lat + (y - drag.y) / this.scale, this.scale);
    });
    listen("pointerup", (event) => {
      if (drag && !drag.hasMoved) onClick(event.offsetX, event.offsetY);
      drag = null;
    });
    listen("pointerleave", () => {
      drag = this.pointer = null;
      onPoint();
    });
    listen("wheel", (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoom(Math.exp(-pixels / 400), event.offsetX, event.offsetY);
    });
  }

  #followKeys() {
    const pan = (east, north) => () =>
      this.set(this.lon + east / this.scale, this.lat + north / this.scale, this.scale);
    const [zoomIn, zoomOut] = [() => this.zoom(1.5), () => this.zoom(1 / 1.5)];
    const actions = {
      ArrowLeft: pan(-60, 0), ArrowRight: pan(60, 0), ArrowUp: pan(0, 60), ArrowDown: pan(0, -60),
      "+": zoomIn, "=": zoomIn, "-": zoomOut,
    };
    this.canvas.addEventListener("keydown", (event) => {
      if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      actions[event.key]();
    });
    byId("zoom-in").onclick = zoomIn;
    byId("zoom-out").onclick = zoomOut;
  }
}

/** Adds every visible copy of a line of longitudes and latitudes to the context's path. */
function traceLine(context, view, line) {
  let [west, east, south, north] = [Infinity, -Infinity, Infinity, -Infinity];
  for (let i = 0; i < line.length; i += 2) {
    west = Math.min(west, line[i]);
    east = Math.max(east, line[i]);
    south = Math.min(south, line[i + 1]);
    north = Math.max(north, line[i + 1]);
  }
  if (view.y(north) > view.height || view.y(south) < 0) return;
  view.eachTurn(west, east, (turn) => {
    let [lastX, lastY] = [view.x(line[0] + turn), view.y(line[1])];
    context.moveTo(lastX, lastY);
    for (let i = 2; i < line.length; i += 2) {
      const x = view.x(line[i] + turn);
      const y = view.y(line[i + 1]);
      // Borders have far more points than a wide view has pixels.
      if (Math.abs(x - lastX) + Math.abs(y - lastY) < 1.5 && i < line.length - 2) continue;
      context.lineTo((lastX = x), (lastY = y));
    }
  });
}
