const REDIRECTS = {
  "oldest-driver": { driver: "mongodb-oldest", except: /node_modules/ },
  "second-driver": { driver: "mongodb6", except: /node_modules|[\\/]dist[\\/]/ },
};
const { driver, except } = REDIRECTS[process.env.ROLEPIPE_SET_UP];

/** Other packages keep the driver that they were made for. */
export const redirected = (specifier, importer = "") =>
  except.test(importer) ? specifier : specifier.replace(/^mongodb(?=$|\/)/, driver);

export const resolve = (specifier, context, next) => next(redirected(specifier, context.parentURL), context);
