// Where the satellites are between the keys of sky.py, and the arcs that join points.

const SPIN_RAD_PER_S = 7.2921158553e-5;
const KEY_UNIT_RAD = (2 * Math.PI) / 65536;

/** A spot on the globe, as angles and as a unit vector. */
function pointAt(latDeg, lonDeg) {
  const lat = latDeg / DEGREES;
  const lon = lonDeg / DEGREES;
  const across = Math.cos(lat);
  return { lat: latDeg, lon: lonDeg, x: across * Math.cos(lon), y: across * Math.sin(lon), z: Math.sin(lat) };
}

/**
 * Appends the great circle from `a` to `b` to `line`, a flat list of longitudes and latitudes that
 * ends at `a`. Longitudes run on past 180 degrees, so that a line never jumps across the map.
 */
function extendArc(line, a, b, pieceDeg) {
  const pieces = Math.ceil(Math.max(Math.abs(wrapped(b.lon - a.lon)), Math.abs(b.lat - a.lat)) / pieceDeg);
  let lon = line[line.length - 2];
  for (let piece = 1; piece < pieces; piece++) {
    const share = piece / pieces;
    const x = a.x + (b.x - a.x) * share;
    const y = a.y + (b.y - a.y) * share;
    const z = a.z + (b.z - a.z) * share;
    lon += wrapped(Math.atan2(y, x) * DEGREES - lon);
    line.push(lon, Math.atan2(z, Math.sqrt(x * x + y * y)) * DEGREES);
  }
  line.push(lon + wrapped(b.lon - lon), b.lat);
  return line;
}

function lineThrough(points) {
  const line = points.length ? [points[0].lon, points[0].lat] : [];
  for (let i = 1; i < points.length; i++) extendArc(line, points[i - 1], points[i], 1.5);
  return line;
}

/** The many points of `lineThrough`, as angles only. */
function pointsAlong(points) {
  const line = lineThrough(points);
  return Array.from({ length: line.length / 2 }, (_, i) => ({ lon: line[2 * i], lat: line[2 * i + 1] }));
}

class Sky {
  constructor(count) {
    this.points = Array.from({ length: count }, () => ({ ...pointAt(0.5, 0.5), altitudeKm: 0.5 }));
  }

  setKeys({ gap_s, keys }) {
    Object.assign(this, { gapS: gap_s, keys, first: null, timeS: null });
  }

  moveTo(timeS) {
    if (timeS === this.timeS) return;
    this.timeS = timeS;
    const index = Math.max(lastAtMost(this.keys, "time_s", timeS + 1e-6), 0);
    if (this.first !== this.keys[index]) this.#span(this.keys[index], this.keys[index + 1]);
    const { from, to, angles, spanS } = this;
    const share = spanS ? (timeS - this.first.time_s) / spanS : 0;
    const turned = SPIN_RAD_PER_S * spanS * share;
    const [cos, sin] = [Math.cos(turned), Math.sin(turned)];
    this.points.forEach((point, id) => {
      const [a, b, angle] = [from[id], to[id], angles[id]];
      const ofA = Math.sin((1 - share) * angle) / Math.sin(angle);
      const ofB = Math.sin(share * angle) / Math.sin(angle);
      const x = a.x * ofA + b.x * ofB;
      const y = a.y * ofA + b.y * ofB;
      point.x = x * cos + y * sin;
      point.y = y * cos - x * sin;
      point.z = clamp(a.z * ofA + b.z * ofB, -1, 1);
      point.lat = Math.asin(point.z) * DEGREES;
      point.lon = Math.atan2(point.y, point.x) * DEGREES;
      point.altitudeKm = a.altitudeKm + (b.altitudeKm - a.altitudeKm) * share;
    });
  }

  /** Puts both keys in the axes that the Earth had at the first. Across a gap nothing moves. */
  #span(first, second) {
    const isNear = second && second.time_s - first.time_s <= this.gapS * 1.001;
    this.first = first;
    this.spanS = isNear ? second.time_s - first.time_s : 0;
    this.from = Sky.#decoded(first, 0);
    this.to = isNear ? Sky.#decoded(second, SPIN_RAD_PER_S * this.spanS) : this.from;
    this.angles = this.from.map((a, id) => {
      const b = this.to[id];
      return Math.acos(Math.min(a.x * b.x + a.y * b.y + a.z * b.z, 1 - 1e-12));
    });
  }

  static #decoded(key, turnRad) {
    const [lat, lon] = [unpacked(key.lat, Int16Array), unpacked(key.lon, Int16Array)];
    return Array.from(unpacked(key.altitude_km, Uint16Array), (altitudeKm, id) => {
      const point = pointAt(lat[id] * KEY_UNIT_RAD * DEGREES, (lon[id] * KEY_UNIT_RAD + turnRad) * DEGREES);
      point.altitudeKm = altitudeKm;
      return point;
    });
  }
}
