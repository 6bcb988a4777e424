// The benchmark's tables, each with its targets.
import { againstCasl, memory, scaling } from "./planning.mjs";
import { median, race, throughput } from "./race.mjs";
import { figure, whole } from "./report.mjs";
import { measure } from "./worst/measure.mjs";
import { WORST_REQUESTS } from "./worst/requests.mjs";

const RIVALS = ["keys first", "documents first", "$lookup"];
const SIDES = ["guarded", "pipeline"];
const PIPELINE_TARGET = 2;
const QUICK_QUERIES = ["unique field", "first page"];

const label = ({ roles, user, query }) => `${roles}, ${user}, ${query}`;
const code = (text) => text.replace(/\$\w+/g, "`$&`");
const geometricMean = (ratios) => Math.exp(ratios.reduce((sum, ratio) => sum + Math.log(ratio), 0) / ratios.length);

export class Sections {
  #reads = [];

  /** Only the cases run whose title and label match `only`. */
  constructor(report, only) {
    this.report = report;
    this.only = only;
  }

  #chosen(cases) {
    return cases.filter((one) => this.only.test(`${this.report.title}: ${label(one)}`));
  }

  async reads(data, db, cases) {
    const { report } = this;
    const others = cases[0].ours.otherGuarded ? ["otherGuarded", "otherPipeline"] : [];
    const heads = [...RIVALS.map((name) => `${code(name)} ms`), "guarded ÷ best", "`pipeline()` ÷ best"];
    report.table(`Reads of ${data}`, "roles", "user", "query", ...heads, ...others.map((name) => `${name} ÷ best`));
    const results = [];
    for (const one of this.#chosen(cases)) {
      // A plan cached for the last case's user would slow every side, and by chance.
      for (const name of ["assets", "tasks", "projects"]) await db.command({ planCacheClear: name });
      const { ms, best } = await race(one);
      const [guarded, pipeline] = SIDES.map((side) => ms[side] / ms[best]);
      report.row(
        one.roles,
        one.user,
        one.query,
        ...RIVALS.map((name) => (name in ms ? figure(ms[name]) : name in one.rivals ? "gave up" : "")),
        report.atMost(one.target, guarded, `${label(one)}, guarded`),
        report.atMost(PIPELINE_TARGET, pipeline, `${label(one)}, \`pipeline()\``),
        ...others.map((name) => figure(ms[name] / ms[best])),
      );
      const close = RIVALS.filter((name) => ms[name] < 3 * ms[best]);
      results.push({ ...one, close, guarded, pipeline });
    }
    this.#reads.push(...results);
    return results;
  }

  async files(makeCases) {
    const { report } = this;
    const heads = ["best rival", "its ms", "guarded ÷ best", "`pipeline()` ÷ best"];
    report.table("First pages of 200,000 files", "roles", "user", ...heads);
    if (!this.only.test(report.title)) return;
    for (const one of await makeCases()) {
      const { ms, best } = await race(one);
      const ratios = [report.atMost(1.5, ms.guarded / ms[best], label(one)), figure(ms.pipeline / ms[best])];
      report.row(one.roles, one.user, code(best), figure(ms[best]), ...ratios);
    }
  }

  /** Each pair is one read under two conditions, the costlier first. */
  async #growth(title, heads, pairs) {
    const { report } = this;
    report.table(title, "roles", "query", "through", ...heads, "ratio");
    for (const [after, before] of pairs.filter(([one, other]) => other && this.#chosen([one]).length > 0)) {
      for (const side of SIDES) {
        const { ms } = await race({
          ours: { after: after.ours[side] },
          rivals: { before: before.ours[side] },
          compares: false,
        });
        const ratio = report.atMost(1.5, ms.after / ms.before, `${after.roles}, ${after.query}, ${side}`);
        report.row(after.roles, after.query, side, figure(ms.before), figure(ms.after), ratio);
      }
    }
  }

  growthWithKeys(data, cases) {
    const find = (user, query) => cases.find((one) => one.user === user && one.query === query);
    const pairs = QUICK_QUERIES.map((query) => [find("20,000 keys", query), find("2,000 keys", query)]);
    return this.#growth(
      `Growth with keys at ${data}`,
      ["2,000 keys, ms", "20,000 keys, ms"],
      pairs.filter(([one]) => one),
    );
  }

  growthWithSize(smaller, larger) {
    const pairs = larger.map((one, index) => [one, smaller[index]]);
    const pages = pairs.filter(([{ user, query }]) => user === "light" && query === "first page");
    return this.#growth("Growth with size, for the light user", ["smaller size, ms", "larger size, ms"], pages);
  }

  /** Against the rivals that came close to the best in `results`. */
  async throughput(data, results) {
    const { report } = this;
    const heads = ["best rival, requests a second", "guarded ÷ best", "`pipeline()` ÷ best"];
    report.table(`Throughput at ${data}, with 32 in flight`, "user", "query", ...heads);
    const isTypical = ({ user, query }) => /^20(,000)? keys/.test(user) && QUICK_QUERIES.includes(query);
    for (const one of this.#chosen(results.filter(isTypical))) {
      const { guarded, pipeline } = one.ours;
      const rates = await throughput({
        ...Object.fromEntries(one.close.map((name) => [name, one.rivals[name]])),
        guarded,
        pipeline,
      });
      const best = Math.max(...one.close.map((name) => rates[name]));
      const ratios = SIDES.map((side) => report.atLeast(0.8, rates[side] / best, `${label(one)}, ${side}`));
      report.row(one.user, one.query, figure(best), ...ratios);
    }
  }

  async writes(w, makeCases) {
    const { report } = this;
    report.table(`Writes with w: ${w}`, "roles", "write", "guarded ms", "bare driver ms", "ratio");
    if (!this.only.test(report.title)) return;
    for (const one of await makeCases()) {
      const { guarded, bare } = (await race(one)).ms;
      const ratio = report.atMost(one.target, guarded / bare, `${one.roles}, ${one.query}`);
      report.row(one.roles, one.query, figure(guarded), figure(bare), ratio);
    }
  }

  async mongoose(makeCases) {
    const { report } = this;
    const heads = ["bare driver ms", "Mongoose ms", "guarded collection ms", "guarded Mongoose ms", "ratio"];
    report.table("Pages through Mongoose", "version", "roles", "query", ...heads);
    if (!this.only.test(report.title)) return;
    for await (const one of makeCases()) {
      const { bare, mongoose, guarded, both } = (await race(one)).ms;
      const ratio = report.atMost(
        1.15,
        both / (guarded + mongoose - bare),
        `${one.version}, ${one.roles}, ${one.query}`,
      );
      report.row(one.version, one.roles, one.query, ...[bare, mongoose, guarded, both].map(figure), ratio);
    }
  }

  async changes(makeCases) {
    const { report } = this;
    const heads = [
      "guarded, events a second",
      "÷ bare with both images",
      "÷ bare with `updateLookup`",
      "÷ bare without documents",
    ];
    report.table("Change streams", "roles", "changes", ...heads);
    if (!this.only.test(report.title)) return;
    for await (const one of makeCases()) {
      const { guarded, ...bare } = (await race(one)).ms;
      const ratios = Object.entries(bare).map(([name, ms]) =>
        report.atLeast(0.5, ms / guarded, `${one.roles}, ${one.query}, ${name}`),
      );
      report.row(one.roles, one.query, figure((1000 * one.count) / guarded), ...ratios);
    }
  }

  async sharding(makeCases) {
    const { report } = this;
    const heads = ["best way by hand", "its ms", "guarded ÷ best", "shards of the source"];
    report.table("One tenant's requests on two shards", "roles", "request", ...heads);
    if (!this.only.test(report.title)) return;
    for await (const one of makeCases()) {
      const [{ ms, best }, what] = [await race(one), `${one.roles}, ${one.query}`];
      const shards = report.atMost(1, (await one.reached()).length, `${what}, shards`).replace(".00", "");
      report.row(one.roles, one.query, best, figure(ms[best]), report.atMost(1.5, ms.guarded / ms[best], what), shards);
    }
  }

  planning() {
    const { report } = this;
    if (!this.only.test("Planning")) return;
    report.table("Planning", "query", "`pipeline()`, µs", "CASL, three rules and `accessibleBy`, µs", "ratio");
    for (const { query, ours, theirs } of againstCasl())
      report.row(query, figure(ours), figure(theirs), report.atMost(3, ours / theirs, query));
    report.table("Memory while planning", "calls", "heap MB", "resident MB");
    for (const { calls, heap, resident } of memory()) report.row(whole(calls), figure(heap), figure(resident));
    report.table("Large inputs", "input", "`compile()` ms", "`pipeline()` ms", "pipeline in memory, kB");
    for (const { input, compiling, planning, kilobytes } of scaling())
      report.row(input, figure(compiling), figure(planning), figure(kilobytes));
  }

  async worstRequests(uri, db) {
    const { report } = this;
    report.table("Worst requests", "request", "kB", "outcome", "longest hold on the event loop, ms", "MB");
    for (const name of Object.keys(WORST_REQUESTS).filter((one) => this.only.test(`${report.title}: ${one}`))) {
      const { bytes, outcome, longestTurnMs, megabytes } = await measure(uri, db, name);
      const cost = [report.atMost(1000, longestTurnMs, `${name}, ms`), report.atMost(500, megabytes, `${name}, MB`)];
      report.row(code(name), figure(bytes / 1000), outcome.split(" ").at(-1), ...cost);
    }
  }

  summary() {
    const { report } = this;
    report.table("All reads", "through", "cases", "within target", "geometric mean", "median", "worst");
    for (const side of this.#reads.length > 0 ? SIDES : []) {
      const ratios = this.#reads.map((one) => one[side]);
      const met = this.#reads.filter((one) => one[side] <= (side === "guarded" ? one.target : PIPELINE_TARGET));
      const mean = geometricMean(ratios);
      const shown = side === "guarded" ? figure(mean) : report.atMost(1, mean, "geometric mean of `pipeline()`");
      report.row(side, ratios.length, met.length, shown, figure(median(ratios)), figure(Math.max(...ratios)));
    }
    report.table("Cases that miss their target", "case", "figure", "target");
    for (const miss of report.misses) report.row(...miss);
  }
}
