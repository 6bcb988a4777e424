/** Other packages keep the driver that they were made for. */
export const redirected = (specifier, importer) =>
  specifier === "mongodb" && !importer?.includes("node_modules") ? "mongodb-oldest" : specifier;

export const resolve = (specifier, context, next) => next(redirected(specifier, context.parentURL), context);
