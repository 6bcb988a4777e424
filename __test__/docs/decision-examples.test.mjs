// The examples that send decisions to a logger and to OpenTelemetry.
import assert from "node:assert/strict";
import { test } from "node:test";
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-base";
import { loggingTo, makeCalls } from "../../examples/logging.mjs";
import { traceDecisions } from "../../examples/tracing.mjs";
import { testDatabase } from "../support/database.mjs";

const { db } = await testDatabase();

test("the logger gets what needs a look, and the tracer a span for each call", async (t) => {
  const [exporter, lines] = [new InMemorySpanExporter(), []];
  t.after(
    traceDecisions(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).getTracer("test")),
  );
  const at = (level) => (decision) => lines.push(`${level} ${decision.operation} ${decision.outcome}`);
  await makeCalls(db, { onDecision: loggingTo({ info: at("info"), warn: at("warn") }) });
  assert.deepEqual(lines, ["info insertMany bypassed", "warn find narrowed", "warn updateOne refused"]);
  const spans = exporter.getFinishedSpans();
  assert.deepEqual(
    spans.map(({ attributes }) => attributes["rolepipe.outcome"]),
    ["bypassed", "allowed", "narrowed", "refused"],
  );
  assert.deepEqual([spans[2].name, spans[2].attributes["rolepipe.hidden.fields"]], ["rolepipe find notes", ["cost"]]);
});
