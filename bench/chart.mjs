const [WIDTH, LEFT, RIGHT, TOP, ROW] = [820, 190, 30, 70, 26];
const TICKS = [0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000];
const COLOURS = { rolepipe: "#0969da", lookup: "#bc4c00" };

const x = (ratio) => {
  const [low, high] = [TICKS[0], TICKS.at(-1)].map(Math.log10);
  return (
    LEFT +
    ((Math.min(Math.max(Math.log10(ratio), low), high) - low) / (high - low)) * (WIDTH - LEFT - RIGHT)
  ).toFixed(1);
};
const text = (left, top, anchor, words) => `<text x="${left}" y="${top}" text-anchor="${anchor}">${words}</text>`;
const dot = (left, top, side) => `<circle cx="${left}" cy="${top}" r="4" fill="${COLOURS[side]}" fill-opacity="0.6"/>`;

/** One row for each query and user, with a dot for each set of roles. */
export function chart(title, results) {
  const label = ({ query, user }) => `${query}, ${user}`;
  const labels = [...new Set(results.map(label))];
  const bottom = TOP + labels.length * ROW;
  const y = (name) => TOP + (labels.indexOf(name) + 0.5) * ROW;
  const parts = [
    `<rect width="100%" height="100%" fill="white"/>`,
    text(20, 24, "start", title),
    dot(24, 44, "rolepipe") + text(34, 48, "start", "rolepipe"),
    dot(124, 44, "lookup") + text(134, 48, "start", "$lookup per document (no dot where it timed out)"),
    ...TICKS.map(
      (tick) =>
        `<path d="M${x(tick)} ${TOP}V${bottom}" stroke="${tick === 1 ? "#222" : "#ddd"}"/>${text(x(tick), bottom + 18, "middle", `${tick} ×`)}`,
    ),
    ...labels.map((name) => text(LEFT - 12, y(name) + 4, "end", name)),
    ...results.map(
      (one) =>
        dot(x(one.ratio), y(label(one)) - 4, "rolepipe") +
        (one.lookup ? dot(x(one.lookup.ms / one.byHand.ms), y(label(one)) + 4, "lookup") : ""),
    ),
  ];
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 30}" font-family="sans-serif" font-size="13">\n${parts.join("\n")}\n</svg>\n`;
}
