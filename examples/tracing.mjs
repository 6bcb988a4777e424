// Makes an OpenTelemetry span of each decision, for every policy of the process. Run it with: node examples/tracing.mjs
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { fileURLToPath } from "node:url";

/** `tracer` is OpenTelemetry's. A decision comes in its call's context, so its span is a child of the request's. */
export function traceDecisions(tracer) {
  const listener = ({ collection, operation, mode, outcome, roles, code, hidden, durationMs }) => {
    const end = Date.now();
    const attributes = {
      "db.collection.name": collection,
      "db.operation.name": operation,
      "rolepipe.mode": mode,
      "rolepipe.outcome": outcome,
      "rolepipe.roles": roles,
      "rolepipe.code": code,
      "rolepipe.hidden.documents": hidden?.documents,
      "rolepipe.hidden.fields": hidden?.fields,
    };
    tracer.startSpan(`rolepipe ${operation} ${collection}`, { startTime: end - durationMs, attributes }).end(end);
  };
  subscribe("rolepipe:decision", listener);
  return () => unsubscribe("rolepipe:decision", listener);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { BasicTracerProvider, ConsoleSpanExporter, SimpleSpanProcessor } =
    await import("@opentelemetry/sdk-trace-base");
  const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(new ConsoleSpanExporter())] });
  traceDecisions(provider.getTracer("rolepipe"));
  const { db, close } = await (await import("../scripts/mongod.mjs")).scratchDatabase();
  await (await import("./logging.mjs")).makeCalls(db).finally(close);
}
