// Tells a monitor which commands have had their decision already. It costs nothing while there is no monitor.

import { AsyncLocalStorage } from "node:async_hooks";
import type { Core } from "../core";

const storage = new AsyncLocalStorage<boolean>();

/** `send` must run none of the application's code, unless by `unaccounted`. */
export function accounted<T>({ reporting }: Core, send: () => T): T {
  return reporting.monitors.size > 0 ? storage.run(true, send) : send();
}

export function unaccounted<T>(work: () => T): T {
  return isAccounted() ? storage.run(false, work) : work();
}

export function isAccounted(): boolean {
  return storage.getStore() === true;
}
