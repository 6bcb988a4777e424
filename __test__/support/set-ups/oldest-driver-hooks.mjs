/** Other packages keep the driver that they were made for. */
export const redirected = (specifier, importer) =>
  importer?.includes("node_modules") ? specifier : specifier.replace(/^mongodb(?=$|\/)/, "mongodb-oldest");

export const resolve = (specifier, context, next) => next(redirected(specifier, context.parentURL), context);
