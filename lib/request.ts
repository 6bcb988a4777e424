import { queryText } from "./query";
import { Encoder, Mode } from "./wire/encode";

/** The arguments of a call into the core, as wire text. */
export class Request {
  constructor(
    public text = "",
    readonly encoder = new Encoder(),
  ) {}

  /** `text` must be the last that this request's encoder made, since slots are numbered in order. */
  addText(name: string, text: string): this {
    this.text += `,"${name}",${text}`;
    return this;
  }

  add(name: string, value: unknown, mode = Mode.Syntax): this {
    return value === undefined ? this : this.addText(name, this.encoder.encode(value, mode));
  }

  /** For a value that the core accepts only as one of a few known words, and that is so nobody's data. */
  addSetting(name: string, value: unknown): this {
    const { showsData } = this.encoder;
    this.add(name, value);
    this.encoder.showsData = showsData;
    return this;
  }

  /** A find query or an array of stages. */
  addQuery(query: unknown): this {
    return this.addText("query", queryText(query, this.encoder));
  }

  copy(): Request {
    return new Request(this.text, this.encoder.copy());
  }
}
