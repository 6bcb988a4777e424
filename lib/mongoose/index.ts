import type * as Api from "../../mongoose";
import { ConfigError, warn } from "../errors";
import { isHeard } from "../guard/decisions";
import { introduce } from "../guard/driver";
import { termsOf } from "../guard/terms";
import { coreOf } from "../policy";
import { bypassed, requireReason } from "../report/bypass";
import { guardConnection } from "./connection";
import type { Connection } from "./internals";
import { middleware } from "./middleware";
import { guardModels } from "./models";
import { unguardedScope, untilSettled } from "./scope";
import { noUser, UserScope } from "./user-scope";

const OUTSIDE = "Call it inside runAs(payload, ...) or unguarded(...), and await it there";
const ENDED = "The runAs(...) or unguarded(...) that started it has settled. Await it there, or give it one of its own";

export const guardMongoose: typeof Api.guardMongoose = (policy, given) => {
  const [core, connection] = [coreOf(policy), given as unknown as Connection];
  if (!core) throw new ConfigError("INVALID_CONFIG", "expected what compile() gives", "policy");
  if (typeof connection?.useDb !== "function" || !connection.base?.mongo)
    throw new ConfigError("INVALID_CONFIG", "expected a Mongoose connection, as in mongoose.connection", "connection");
  // The peer range is wider, so that an app with another Mongoose can still install the rest of rolepipe.
  if (!/^[89]\./.test(connection.base.version))
    throw new ConfigError("INVALID_CONFIG", `expected Mongoose 8 or 9, not ${connection.base.version}`, "connection");
  introduce(connection.base.mongo);
  guardModels(connection.base);
  const group = guardConnection(connection, new UserScope({ core }, { refusal: noUser(OUTSIDE) }));
  const ended = new UserScope({ core }, { refusal: noUser(ENDED) });
  return {
    runAs(payload, work, options) {
      const scope = new UserScope(termsOf(core, options), { payload });
      return untilSettled(group, { scope, afterEnd: core.isStrict ? ended : scope }, work);
    },
    unguarded(work, options) {
      const reason = options?.reason === undefined ? undefined : requireReason(options.reason, "options.reason");
      const isTraced = (): boolean => isHeard(core) || core.reporting.monitors.size > 0;
      const scope = unguardedScope((bare) => (isTraced() ? bypassed(core, bare, reason) : bare));
      const afterwards = core.isStrict ? { afterEnd: ended } : { afterEnd: scope, onLateCall: warner() };
      return untilSettled(group, { scope, ...afterwards }, work);
    },
    middleware: (payloadOf, termsFor) => middleware(core, group, payloadOf, termsFor),
  };
};

function warner(): (call: string) => void {
  let hasWarned = false;
  return (call) => {
    if (hasWarned) return;
    hasWarned = true;
    warn(
      "UNGUARDED_AFTER_END",
      `${call}() ran without any rule, since an unguarded(...) that has settled left it running. ` +
        "Start servers, queues and timers outside unguarded(...). With strict: true, such a call is refused",
    );
  };
}
