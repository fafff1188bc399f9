// The lower canvas: land, borders and risk areas. It is drawn again only when the view changes.

class Ground {
  constructor(world) {
    this.countries = world.borders.map((polygons) =>
      polygons.flat().map((steps) => {
        const ring = Float64Array.from(steps.flat(), (step) => step / world.border_steps_per_degree);
        for (let i = 2; i < ring.length; i++) ring[i] += ring[i - 2];
        return ring;
      }),
    );
    this.areas = world.areas.map(({ name, rings }) => {
      const largest = rings.reduce((a, b) => (b.length > a.length ? b : a), []);
      const extent = (axis) => {
        const values = largest.filter((_, i) => i % 2 === axis);
        return [values.reduce((a, b) => Math.min(a, b), 720), values.reduce((a, b) => Math.max(a, b), -720)];
      };
      const [[west, east], [south, north]] = [extent(0), extent(1)];
      const lon = (west + east) / 2;
      return { name, rings, foot: pointAt(south, lon), head: pointAt(north, lon) };
    });
  }

  draw(view) {
    const context = freshContext(byId("ground"));
    const paint = (lines, fill, stroke, width) => {
      context.beginPath();
      for (const line of lines) traceLine(context, view, line);
      Object.assign(context, { fillStyle: fill, strokeStyle: stroke, lineWidth: width });
      if (fill) context.fill("evenodd");
      context.stroke();
    };
    const graticule = [];
    for (let lon = -180; lon < 180; lon += 30) graticule.push([lon, -90, lon, 90]);
    for (let lat = -90; lat <= 90; lat += 30) graticule.push([-180, lat, 180, lat]);
    paint(graticule, null, COLOUR.grid, 1);
    for (const rings of this.countries) paint(rings, COLOUR.land, COLOUR.border, devicePixelRatio > 1 ? 0.75 : 1);
    for (const { rings } of this.areas) paint(rings, `${COLOUR.risk}48`, COLOUR.risk, 1.25);
  }
}
