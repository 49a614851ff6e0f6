/** Splits the text of a template into tokens, as its database would. */
import { AccessControlError } from '../../core/errors.js';
import type { Syntax } from './syntax.js';

export interface Token {
  /** A `word` is unquoted, and a `name` is quoted or follows a dot. A `value` is one of the template's. */
  readonly kind: 'word' | 'name' | 'string' | 'number' | 'parameter' | 'sign' | 'value';
  /** In lower case, without its quotes. */
  readonly text: string;
  /** The same, in the letter case by which the database tells it from others. */
  readonly exact: string;
  /** The token as it is to be sent. */
  readonly source: string;
  /** The spaces and comments before it. */
  readonly lead: string;
  /** For a value, which one it is. */
  readonly index?: number;
  /** It stands in a comment that MariaDB or MySQL runs, depending on its version. */
  readonly isConditional?: boolean;
}

export interface Tokens {
  readonly tokens: readonly Token[];
  /** The spaces and comments after the last token. */
  readonly tail: string;
}

const SPACE = /[ \t\n\r\f\v]+/y;
const RUN_COMMENT = /\/\*M?!\d*/y;
const UNCLOSED = /[eE]?'|["`]|\$(?:[a-zA-Z_]\w*)?\$/y;
/** MySQL lets a name start with digits, and ends a number at its fraction or its exponent. */
const NUMBER = /(?:\d+\.\d*|(?<![\w"`\]])\.\d+)(?:e[+-]?\d+)?|\d+e[+-]?\d+|\d+(?![\w$])|0x[\da-f]+(?![\w$])/iy;
const WORD = /[\w\P{ASCII}][\w$\P{ASCII}]*/uy;
const SIGN = /<=>|<->|->>?|#>>?|::|:=|=>|<<|>>|<>|[<>!=]=|\|\||&&|@[>@]|<@|\?[|&]|[^]/y;

const misplaced = (): Error =>
  new AccessControlError(
    'A value of sql`…` stands inside quotes or a comment, or one of those is not closed. Values are quoted for you: ' +
      'write LIKE ${`%${word}%`}, with no quotes around it.',
  );

function unquote(source: string): string {
  if (source.startsWith('$')) return source.replace(/^\$[^$]*\$|\$[^$]*\$$/g, '');
  const quote = source.at(-1)!;
  const inside = source.slice(source.search(/['"`[]/) + 1, -1).replaceAll(quote + quote, quote);
  if (!/^u&/i.test(source)) return inside;
  return inside.replace(/\\(?:\+00)?([\da-f]{4})/gi, (_, code: string) => String.fromCharCode(parseInt(code, 16)));
}

/**
 * Sequelize looks for replacements outside of what it takes for strings and comments, and it knows only some of those.
 * So line comments are left out, block comments are not nested, dollar quotes become apostrophes, and a lone apostrophe in
 * other quotes gets a partner.
 */
class Lexer {
  readonly tokens: Token[] = [];
  lead = '';
  #text = '';
  #at = 0;

  constructor(private readonly syntax: Syntax) {}

  /** Reads one of a template's texts. `isLast` says that no value follows it. */
  read(text: string, isLast: boolean, isConditional = false): void {
    [this.#text, this.#at] = [text, 0];
    while (this.#at < text.length) {
      const space = this.#take(SPACE);
      if (space !== undefined) this.lead += space;
      else if (this.#take(this.syntax.lineComment) !== undefined) {
        if (this.#at === text.length && !isLast) throw misplaced();
        this.lead += ' ';
      } else if (text.startsWith('/*', this.#at)) this.#readComment();
      else this.#readToken(isConditional);
    }
  }

  add(token: Omit<Token, 'lead'>): void {
    this.tokens.push({ ...token, lead: this.lead });
    this.lead = '';
  }

  #take(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.#at;
    const found = pattern.exec(this.#text)?.[0];
    this.#at += found?.length ?? 0;
    return found;
  }

  #commentEnd(start: number): number {
    const marks = this.syntax.nestsComments ? /\/\*|\*\//g : /\*\//g;
    marks.lastIndex = start;
    for (let depth = 1; depth > 0;) {
      const mark = marks.exec(this.#text);
      if (!mark) throw misplaced();
      depth += mark[0] === '/*' ? 1 : -1;
    }
    return marks.lastIndex;
  }

  #readComment(): void {
    const [text, start] = [this.#text, this.#at + 2];
    const end = this.#commentEnd(start);
    const opening = this.syntax.runsComments && this.#take(RUN_COMMENT);
    if (opening) {
      this.lead += opening;
      this.read(text.slice(this.#at, end - 2), false, true);
      this.lead += '*/';
    } else this.lead += `/*${text.slice(start, end - 2).replace(/^\/|\/(?=\*|$)|(?<=\*)\//g, ' ')}*/`;
    [this.#text, this.#at] = [text, end];
  }

  #readToken(isConditional: boolean): void {
    const { syntax } = this;
    const takeAs = (kind: Token['kind'], pattern: RegExp): boolean => {
      const source = this.#take(pattern);
      if (source === undefined) return false;
      const isQuoted = pattern === syntax.string || pattern === syntax.name;
      const bare = isQuoted ? unquote(source) : source;
      const text = bare.toLowerCase();
      const sent = isQuoted && source.startsWith('$') ? `E'${bare.replace(/['\\]/g, '$&$&')}'` : source;
      this.add({ kind, text, exact: isQuoted && syntax.keepsCase ? bare : text, source: sent, isConditional });
      const isUnknownQuote = !syntax.keepsCase && /^["[]/.test(source);
      if (isUnknownQuote && !isConditional && source.split("'").length % 2 === 0) this.lead = "/*'*/";
      return true;
    };
    if (takeAs('string', syntax.string) || takeAs('name', syntax.name)) return;
    if (this.#take(UNCLOSED)) throw misplaced();
    // After a dot, even a keyword is a name.
    if (isSign(this.tokens.at(-1), '.') && takeAs('name', WORD)) return;
    if (takeAs('number', NUMBER) || takeAs('word', WORD) || takeAs('parameter', syntax.parameter)) return;
    takeAs('sign', SIGN);
  }
}

export function tokensOf(texts: readonly string[], syntax: Syntax): Tokens {
  const lexer = new Lexer(syntax);
  texts.forEach((text, index) => {
    const isLast = index === texts.length - 1;
    lexer.read(text, isLast);
    if (!isLast) lexer.add({ kind: 'value', text: '', exact: '', source: '', index });
  });
  return { tokens: lexer.tokens, tail: lexer.lead };
}

export const isWord = (token: Token | undefined, ...words: readonly string[]): boolean =>
  token?.kind === 'word' && words.includes(token.text);

export const isSign = (token: Token | undefined, ...signs: readonly string[]): boolean =>
  token?.kind === 'sign' && signs.includes(token.text);

export const words = (text: string): readonly string[] => text.trim().split(/\s+/);
