/** The version and a digest of the core's source. `scripts/build-js.mjs` writes the module. */
export const BUILD_ID: string;
