const [WIDTH, LEFT, RIGHT, TOP, ROW] = [820, 190, 30, 70, 26];
const TICKS = [0.25, 0.5, 1, 2, 4, 8];
const COLOURS = { guarded: "#0969da", pipeline: "#bc4c00" };

const x = (ratio) => {
  const [low, high] = [TICKS[0], TICKS.at(-1)].map(Math.log10);
  return (
    LEFT +
    ((Math.min(Math.max(Math.log10(ratio), low), high) - low) / (high - low)) * (WIDTH - LEFT - RIGHT)
  ).toFixed(1);
};
const text = (left, top, anchor, words) => `<text x="${left}" y="${top}" text-anchor="${anchor}">${words}</text>`;
const dot = (left, top, side) => `<circle cx="${left}" cy="${top}" r="4" fill="${COLOURS[side]}" fill-opacity="0.6"/>`;

/** One row for each query, with two dots for each user. */
export function chart({ title, results }) {
  const labels = [...new Set(results.map(({ query }) => query))];
  const bottom = TOP + labels.length * ROW;
  const y = (name) => TOP + (labels.indexOf(name) + 0.5) * ROW;
  const parts = [
    `<rect width="100%" height="100%" fill="white"/>`,
    text(20, 24, "start", title),
    dot(24, 44, "guarded") + text(34, 48, "start", "guarded collection"),
    dot(184, 44, "pipeline") + text(194, 48, "start", "pipeline()"),
    ...TICKS.map(
      (tick) =>
        `<path d="M${x(tick)} ${TOP}V${bottom}" stroke="${tick === 1 ? "#222" : "#ddd"}"/>${text(x(tick), bottom + 18, "middle", `${tick} ×`)}`,
    ),
    ...labels.map((name) => text(LEFT - 12, y(name) + 4, "end", name)),
    ...results.map(
      ({ query, guarded, pipeline }) =>
        dot(x(guarded), y(query) - 4, "guarded") + dot(x(pipeline), y(query) + 4, "pipeline"),
    ),
  ];
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 30}" font-family="sans-serif" font-size="13">\n${parts.join("\n")}\n</svg>\n`;
}
