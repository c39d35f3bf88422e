// The map, in the plot's frame. SVG's y runs down, so every y is negated here.

const SEEN_M = 5, SEEN_DEG = 30;

function shape(name, className, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries({ class: className, ...attributes })) element.setAttribute(key, value);
  return element;
}

function towards(x, y, facingDeg, metres) {
  const angle = (facingDeg * Math.PI) / 180;
  return `${x + metres * Math.cos(angle)},${-y + metres * Math.sin(angle)}`;
}

function wedge({ x_m, y_m }, facingDeg) {
  const [from, to] = [-SEEN_DEG, SEEN_DEG].map((aside) => towards(x_m, y_m, facingDeg + aside, SEEN_M));
  return `M${x_m},${-y_m}L${from}A${SEEN_M},${SEEN_M} 0 0 1 ${to}Z`;
}

function arrow(x, y, facingDeg, size) {
  return [[0, 1.6], [140, 1.2], [180, 0.4], [-140, 1.2]]
    .map(([aside, reach]) => towards(x, y, facingDeg + aside, size * reach))
    .join(" ");
}

/** Draw the plot, and return a function that moves the pole's own mark. */
export function drawMap(svg, plot, walked) {
  const [first, second] = plot.size_m ?? [];
  const places = [...plot.route, ...plot.stations].map((place) => [place.x_m, place.y_m]);
  places.push(...(plot.shape === "circle" && first ? [[-first, -first], [first, first]] : [[0, 0], [2, 2]]));
  const [xs, ys] = [0, 1].map((axis) => places.map((place) => place[axis]));
  const [left, top] = [Math.min(...xs), -Math.max(...ys)];
  const [width, height] = [Math.max(...xs) - left, -Math.min(...ys) - top];
  const size = Math.max(width, height, 4) / 16;
  svg.setAttribute("viewBox", [left - 2 * size, top - 2 * size, width + 4 * size, height + 4 * size].join(" "));

  const dot = (place, className, r) => shape("circle", className, { cx: place.x_m, cy: -place.y_m, r });
  const marked = new Set(plot.marks.map((mark) => mark.station));
  const covered = plot.stations.flatMap((station) => station.facings_deg.map((facing) => wedge(station, facing)));
  const ahead = plot.route.slice(Math.max(0, walked - 1)).map((stop) => `${stop.x_m},${-stop.y_m}`);
  const next = plot.route[walked], here = shape("polygon", "here", {});
  svg.replaceChildren(
    ...[
      shape("path", "covered", { d: covered.join("") }),
      plot.shape === "circle" && shape("circle", "plot", { r: first }),
      plot.shape === "rectangle" && shape("rect", "plot", { y: -second, width: first, height: second }),
      shape("polyline", "route", { points: ahead.join(" ") }),
      ...plot.stations.map((place) => dot(place, place.fix === "good" ? "station fixed" : "station", Math.min(0.45 * size, 0.4))),
      ...plot.stations.filter((place) => marked.has(place.station)).map((place) => dot(place, "marked", size)),
      next && shape("polygon", "next", { points: arrow(next.x_m, next.y_m, next.facing_deg, 1.2 * size) }),
      here,
    ].filter(Boolean),
  );
  return (place, headingDeg) => {
    const known = headingDeg != null && plot.contour_deg != null;
    const diamond = () => [0, 90, 180, 270].map((side) => towards(...place, side, 0.7 * size)).join(" ");
    here.setAttribute("points", !place ? "" : known ? arrow(...place, headingDeg - plot.contour_deg, 0.7 * size) : diamond());
  };
}
