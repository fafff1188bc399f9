// A flow's round trips over time: the model as a line, pings as dots, and unanswered ones on top.

const CHART_MARGIN = { left: 32, right: 6, top: 18, bottom: 17 };

/** About `count` round values between two others. */
function ticks(least, most, count) {
  const rough = (most - least) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const gap = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough);
  const values = [];
  for (let n = Math.ceil(least / gap); n * gap <= most; n++) values.push(+(n * gap).toFixed(6));
  return values;
}

function drawChart(model, pings, [firstS, lastS], cursorS) {
  const canvas = byId("chart");
  const context = freshContext(canvas);
  const { left, top } = CHART_MARGIN;
  const right = canvas.clientWidth - CHART_MARGIN.right;
  const bottom = canvas.clientHeight - CHART_MARGIN.bottom;
  const isShown = (item) => item.at_s >= firstS && item.at_s <= lastS;
  [model, pings] = [model.filter(isShown), pings.filter(isShown)];
  const values = [...model.map((point) => point.ms), ...pings.map((ping) => ping.rtt_ms)].filter(Boolean);
  const least = values.reduce((a, b) => Math.min(a, b), values[0] ?? 5);
  const most = values.reduce((a, b) => Math.max(a, b), least);
  const room = Math.max((most - least) * 0.12, 3);
  const [low, high] = [Math.max(least - room, 0), most + room];
  const x = (atS) => left + ((atS - firstS) / (lastS - firstS)) * (right - left);
  const y = (ms) => bottom - ((ms - low) / (high - low)) * (bottom - top);

  Object.assign(context, { font: `10px ${FONT}`, textAlign: "right", textBaseline: "middle" });
  for (const ms of values.length ? ticks(low, high, 4) : []) {
    context.fillStyle = COLOUR.rule;
    context.fillRect(left, Math.round(y(ms)), right - left, 1);
    context.fillStyle = COLOUR.quiet;
    context.fillText(ms, left - 5, y(ms));
  }
  Object.assign(context, { textAlign: "center", fillStyle: COLOUR.quiet });
  for (const atS of ticks(firstS, lastS, 5)) {
    const half = context.measureText(`${atS} s`).width / 2;
    context.fillText(`${atS} s`, Math.min(x(atS), canvas.clientWidth - half), bottom + 11);
  }
  if (cursorS !== null) context.fillRect(x(cursorS) - 0.5, 0, 1, bottom);

  // A plan holds for a whole step, so the line jumps where the path does.
  context.beginPath();
  model.forEach(({ at_s, ms, untilS = Infinity }, i) => {
    if (!ms) return;
    const isJoined = model[i - 1]?.ms && !(model[i - 1].untilS < at_s);
    context[isJoined ? "lineTo" : "moveTo"](x(at_s), y(ms));
    context.lineTo(x(Math.min(model[i + 1]?.at_s ?? at_s, untilS)), y(ms));
  });
  Object.assign(context, { strokeStyle: COLOUR.quiet, lineWidth: model.length > 300 ? 1 : 1.5 });
  context.stroke();

  context.fillStyle = COLOUR.path;
  for (const ping of pings.filter((ping) => ping.rtt_ms)) {
    context.beginPath();
    context.arc(x(ping.at_s), y(ping.rtt_ms), pings.length > 300 ? 1 : 2, 0, 2 * Math.PI);
    context.fill();
  }
  const unanswered = pings.filter((ping) => !ping.rtt_ms);
  if (!unanswered.length) return;
  context.beginPath();
  for (const ping of unanswered) traceCross(context, x(ping.at_s), 7, 2.5);
  Object.assign(context, { strokeStyle: COLOUR.detour, fillStyle: COLOUR.detour, lineWidth: 1.25 });
  context.stroke();
  const [firstX, lastX] = [x(unanswered[0].at_s), x(unanswered.at(-1).at_s)];
  if (firstX > 55) context.fillText("no reply", firstX - 28, 7);
  else if (lastX < right - 55) context.fillText("no reply", lastX + 28, 7);
}
