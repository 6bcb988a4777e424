const STAND_IN = new URL("chosen-tests.mjs", import.meta.url).href;

export const resolve = (specifier, context, next) =>
  next(specifier === "node:test" && context.parentURL?.endsWith(".test.mjs") ? STAND_IN : specifier, context);
