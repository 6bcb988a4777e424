// Random regular expressions, made of the pieces on which versions of PCRE differ and of those that break a pattern.
const COMMON = String.raw`a b z é 1 ( ( ) ) ) [ ] ] { } * + ? . ^ $ | - , \ \d \w \b (a) [a-z] {2} (?:`.split(" ");
const RARE = String.raw`
  {2,1} {,2} {1,} {70000} {70000 (? (?i) (?x) (?xx) (?-x) (?^) (?n) (?X) (?J) (?# (?< (?<n> (?P<n> (?P (?' (?<= (?<! (?= (?> (?| (?( (?(1)
  (?R) (?1) (?&n) (?C (?C" (?* (?[ (* (*UTF8) (*CR) (*ANY) (*ACCEPT) (*F) (*COMMIT) (*:a) (*pla: \Q \E \1 \8 \g \g{ \g1 \k \k<n> \c \x \x{ \x{100}
  \o{ \0 \u \u0041 \U \L \N \N{ \N{U+41} \p \p{L} \p{ \K \R \h \y \G \A [^ [: :] [:alpha:] [[:a:]] [[:<:]] [. .] [= =] < > ' " # : = ! &`
  .trim()
  .split(/\s+/);
const SPACES = [" ", "\n", "\r", "\t", "\u0085", "\u2028", "{ 1}", "{1, 2}"];

export const randomPattern = (r) => ({
  $regex: r.many(1, 6, () => r.pick(r.pick([COMMON, COMMON, COMMON, RARE, RARE, RARE, SPACES]))).join(""),
  $options: r.pick(["", "", "i", "x"]),
});
