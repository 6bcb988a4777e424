import type * as Api from "../../mongoose";
import { ConfigError } from "../errors";
import { introduce } from "../guard/driver";
import { coreOf } from "../policy";
import { guardConnection } from "./connection";
import type { Connection } from "./internals";
import { guardModels } from "./models";
import { runIn, UNGUARDED } from "./scope";
import { UserScope } from "./user-scope";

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
  const family = guardConnection(connection, new UserScope(core, undefined));
  return {
    runAs: (payload, work) => runIn(family, new UserScope(core, { payload }), work),
    unguarded: (work) => runIn(family, UNGUARDED, work),
  };
};
