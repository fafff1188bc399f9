// The words and figures beside the map.

const LIMIT_SHARE = 0.8; // of a bar's width, so that a late segment has room to stick out

function showFacts(world, satelliteCount) {
  document.title = `StarVeri: ${world.scenario}`;
  showText("scenario", world.scenario);
  const facts = [
    counted(satelliteCount, "satellite"),
    world.relay_stations.length && counted(world.relay_stations.length, "relay station"),
    world.planner && `${world.planner === "drsa" ? "DRSA" : world.planner} planner`,
    world.threshold && `${world.threshold} threshold`,
    world.runtime && `${world.runtime}, ${world.links}`,
  ];
  showText("facts", facts.filter(Boolean).join(" · "));
}

function showClock(world, timeS) {
  const date = new Date(Date.parse(world.start) + timeS * 1000);
  const seconds = world.step_s < 1 ? timeS.toFixed(1) : Math.floor(timeS);
  showText("clock", `t = ${seconds} s`);
  byId("clock").title = date.toUTCString();
}

function showFlowChoice(flows, chosen) {
  const select = byId("flow");
  const names = flows.map((flow) => `${flow.src} → ${flow.dst}`);
  if (!flows.length) names.push("No flows");
  // An open list would close if its options were replaced.
  if (String(names) !== String(Array.from(select.options, (option) => option.textContent))) {
    select.replaceChildren(...names.map((name) => element("option", "", name)));
  }
  const index = Math.max(flows.indexOf(chosen), 0);
  if (select.selectedIndex !== index) select.selectedIndex = index;
}

function showPlan(flow, stopped, satelliteCount) {
  if (flow.status === "ok") {
    const extra = flow.shortest_delay_ms ? Math.max(100 * (flow.delay_ms / flow.shortest_delay_ms - 1), 0) : 0;
    const stations = flow.path.filter((id) => id >= satelliteCount).length;
    const parts = [counted(flow.path.length - stations, "satellite"), counted(flow.relays.length, "relay")];
    if (stations) parts.splice(1, 0, counted(stations, "station"));
    const needs = flow.needs ? `. Needs ${flow.needs}` : "";
    showText("plan", `${parts.join(", ")}, ${extra.toFixed(0)} % over the shortest${needs}`);
  } else {
    showText("plan", `No plan: ${flow.reason ?? flow.status}`);
  }
  const words = stopped && `Last packet ${stopWords(flow, stopped)}: ${stopped.verdict}`;
  showText("outcome", words || (flow.spared && `Not attacked: ${flow.spared}`), Boolean(stopped));
}

function showRoundTrip(flow, ping, hasPackets) {
  const figure = (kind, text) => element("span", "", element("i", kind), text);
  const modelMs = ping?.model_ms ?? (flow.delay_ms && 2 * flow.delay_ms);
  const measured = ping?.rtt_ms ? `measured ${ping.rtt_ms.toFixed(1)}` : ping ? "no reply" : "no ping";
  byId("round-trip").replaceChildren(
    figure("model", `model ${modelMs?.toFixed(1) ?? "–"}`),
    hasPackets ? figure(ping && !ping.rtt_ms ? "unanswered" : "measured", measured) : "",
  );
}

/** The last packet's own times and limits as far as it came, and the model's for the rest. */
function showLegs(flow, packet) {
  const timesMs = packet?.limits_ms.length === flow.legs.length ? packet.legs_ms : [];
  showText("legs-key", `${timesMs.length ? "last packet" : "model"} / limit, ms`);
  const rows = flow.legs.map((leg, i) => {
    const isMeasured = i < timesMs.length;
    const [ms, limitMs] = isMeasured ? [timesMs[i], packet.limits_ms[i]] : [leg.delay_ms, leg.limit_ms];
    const isLate = isMeasured && limitMs !== null && ms > limitMs;
    const [fill, limit] = [element("div"), element("b")];
    fill.style.width = `${100 * Math.min(limitMs ? (LIMIT_SHARE * ms) / limitMs : 0, 1)}%`;
    limit.style.left = `${100 * LIMIT_SHARE}%`;
    const digits = isLate ? 2 : 1; // the quickest detour is only just late
    const time = timesMs.length && !isMeasured ? `(${ms.toFixed(1)})` : ms.toFixed(digits);
    const figures = `${time} ${isLate ? ">" : "/"} ${limitMs?.toFixed(digits) ?? "no limit"}`;
    return element(
      "div",
      `leg${isMeasured ? " measured" : ""}${isLate ? " late" : ""}`,
      element("p", "", element("span", "", `${leg.from} → ${leg.to}`), element("span", "", figures)),
      element("div", "bar", fill, limitMs === null ? "" : limit),
    );
  });
  byId("legs").replaceChildren(...rows);
}

function showCounts(flow) {
  const row = (name, counts, isBad) =>
    element(
      "tr",
      isBad && counts.some(Boolean) ? "alarm" : "",
      element("td", "", name),
      ...counts.map((count) => element("td", "", count.toLocaleString("en"))),
    );
  const heading = (...names) => element("tr", "", ...names.map((name) => element("th", "", name)));
  if (flow.steps) {
    return byId("counts").replaceChildren(
      heading("Steps", "so far"),
      row("planned", [flow.steps.planned]),
      ...Object.entries(flow.steps.refused).map(([why, n]) => row(`no plan: ${why}`, [n], true)),
      row("a detour would pass", [flow.steps.missed], true),
    );
  }
  const both = (key) => flow.counts.map((counts) => counts[key]);
  const rejected = both("rejected").map((counts) => new Map(Object.entries(counts)));
  const reasons = [...new Set(rejected.flatMap((counts) => [...counts.keys()]))].sort();
  byId("counts").replaceChildren(
    heading("Verdicts", "there", "back"),
    row("accepted", both("accepted")),
    ...reasons.map((why) => row(`rejected: ${why}`, rejected.map((n) => n.get(why) ?? 0), true)),
    reasons.length ? "" : row("rejected", [0, 0]),
    row("entered risk", both("entered_risk")),
    row("of those, accepted", both("missed"), true),
    both("copied").some(Boolean) ? row("copied to risk", both("copied"), true) : "",
  );
}

function showTip(text, [x, y], view) {
  showText("tip", text);
  const tip = byId("tip");
  tip.style.left = `${x + 16 + tip.offsetWidth > view.width ? x - 16 - tip.offsetWidth : x + 16}px`;
  tip.style.top = `${clamp(y - 12, 0, view.height - tip.offsetHeight)}px`;
}
