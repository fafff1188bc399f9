// The steps and packets that the page knows of, flow by flow. See records.py for their fields.

const FRESH_S = 4; // for so long a packet's fate stays on show
const PING_TELLS_S = 1.5;

const flowKey = (src, dst) => JSON.stringify([src, dst]);

class RunHistory {
  steps = [];
  places = new Map();
  freshS = FRESH_S;
  #directions = new Map();

  /** One direction's pings, and its round trips by the model, each in order of time. */
  of(src, dst) {
    const key = flowKey(src, dst);
    if (!this.#directions.has(key)) this.#directions.set(key, { pings: [], model: [] });
    return this.#directions.get(key);
  }

  addPlaces(places) {
    for (const place of places) this.places.set(place.name, pointAt(place.lat_deg, place.lon_deg));
  }

  addStep(step) {
    for (const flow of step.flows) {
      const known = this.of(flow.src, flow.dst);
      const route = String([flow.path, "by", flow.relays]);
      if (route !== known.route) known.sinceS = known.route ? step.at_s : -Infinity;
      known.route = route;
      flow.sinceS = known.sinceS;
      known.model.push({ at_s: step.at_s, ms: flow.delay_ms && 2 * flow.delay_ms });
    }
    for (const packet of step.packets ?? []) this.of(packet.src, packet.dst).latest = packet;
    this.steps.push(step);
  }

  addPing(ping) {
    const { pings, model } = this.of(ping.src, ping.dst);
    const insert = (list, item) => list.splice(lastAtMost(list, "at_s", item.at_s) + 1, 0, item);
    insert(pings, ping);
    // Of the time before the page was opened, only answered pings tell, and each only for a moment.
    if (ping.model_ms && ping.at_s < this.steps[0].at_s) {
      insert(model, { at_s: ping.at_s, ms: ping.model_ms, untilS: ping.at_s + PING_TELLS_S });
    }
  }

  forgetBefore(atS) {
    this.steps.splice(0, this.steps.length - 1);
    for (const { pings, model } of this.#directions.values()) {
      for (const list of [pings, model]) list.splice(0, lastAtMost(list, "at_s", atS));
    }
  }

  stepAt(atS) {
    return this.steps[Math.max(lastAtMost(this.steps, "at_s", atS), 0)];
  }

  /** The last packet on the flow's present path, if it is fresh. */
  packetAt(flow, atS, isBack = false) {
    const { pings, latest } = isBack ? this.of(flow.dst, flow.src) : this.of(flow.src, flow.dst);
    const ping = pings[lastAtMost(pings, "at_s", atS)];
    const packet = latest && !(ping?.at_s > latest.at_s) ? latest : ping;
    return packet?.at_s >= Math.max(atS - this.freshS, flow.sinceS) ? packet : null;
  }

  /** The last packet if it was stopped, in either direction. */
  stoppedAt(flow, atS) {
    const [there, back] = [this.packetAt(flow, atS), this.packetAt(flow, atS, true)];
    if (there?.stopped_at) return there;
    return back?.stopped_at && !(there?.at_s > back.at_s + 1) ? back : null;
  }
}
