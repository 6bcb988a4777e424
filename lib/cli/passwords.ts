// A message of the driver's, or one about a misplaced argument, can quote a URI.

const IN_URI = /(:\/\/[^:/\s]*:)\S*@/g;
const IN_OPTIONS = /((?:password|token|secret)\w*[=:])[^&,\s"']+/gi;
const HOSTS_ALONE = /^[\w+]+:\/\/(?:(?:[\w.%-]+|\[[\w:]+\])(?::\d+)?,?)+\/[^/@]*\?\w+=/;

/** All between the user's name and the last `@`. */
function passwordOf(uri: string): string | undefined {
  return HOSTS_ALONE.test(uri) ? undefined : /^(?:[^/]*\/\/)?[^:/]*:(?!\/\/)(.+)@/s.exec(uri)?.[1];
}

export function withoutPasswords(text: string): string {
  const given = [...process.argv, process.env.MONGODB_URI ?? ""].flatMap((one) => passwordOf(one) ?? []);
  const hidden = given.reduce((all, password) => all.replaceAll(`:${password}@`, ":***@"), text);
  return hidden.replace(IN_URI, "$1***@").replace(IN_OPTIONS, "$1***");
}

/** The driver would take a part of such a password for a host, look that up, and name it in an error. */
export function requireEscaped(uri: string): void {
  if (/[:/?#[\]@]/.test(passwordOf(uri) ?? ""))
    throw new Error("the URI is not valid: in a password, each of : / ? # [ ] @ must be percent-encoded");
}
