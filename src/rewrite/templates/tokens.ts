/** Splits the text of a template into tokens. It reads only as much SQL as it takes to tell where each value stands. */
import { AccessControlError } from '../../errors.js';
import { remember } from '../../support.js';

export interface Token {
  /** A `word` is unquoted, and a `name` is quoted. A `value` is one of the template's. */
  readonly kind: 'word' | 'name' | 'string' | 'sign' | 'value';
  /** In lower case, without its quotes. */
  readonly text: string;
  /** For a value, which one it is. */
  readonly index?: number;
}

export interface Tokens {
  readonly tokens: readonly Token[];
  /** Where each value is among the tokens. */
  readonly places: readonly number[];
  readonly endsInComment: boolean;
}

interface Syntax {
  readonly lineComment: RegExp;
  readonly string: RegExp;
  readonly name: RegExp;
}

const MYSQL: Syntax = {
  lineComment: /(?:--(?=\s|$)|#)[^\n]*/y,
  string: /'(?:[^'\\]|\\[^]|'')*'|"(?:[^"\\]|\\[^]|"")*"/y,
  name: /`(?:[^`]|``)*`/y,
};

const SYNTAXES: Record<string, Syntax> = {
  postgres: {
    lineComment: /--[^\n\r]*/y,
    string: /[eE]'(?:[^'\\]|\\[^]|'')*'|'(?:[^']|'')*'|(\$(?:[a-zA-Z_]\w*)?\$)[^]*?\1/y,
    name: /"(?:[^"]|"")*"/y,
  },
  sqlite: { lineComment: /--[^\n]*/y, string: /'(?:[^']|'')*'/y, name: /"(?:[^"]|"")*"|`(?:[^`]|``)*`|\[[^\]]*\]/y },
  mysql: MYSQL,
  mariadb: MYSQL,
};

const SPACE = /\s+/y;
/** One that holds another is not matched, since PostgreSQL nests them and the others do not. */
const BLOCK_COMMENT = /\/\*(?:(?!\/\*)[^])*?\*\//y;
const UNCLOSED = /[eE]?'|["`]|\/\*|\$(?:[a-zA-Z_]\w*)?\$/y;
const WORD = /[\p{L}\p{N}_][\p{L}\p{N}_$]*/uy;

const MISPLACED =
  'A value of sql`…` stands inside quotes or a comment, or one of those is not closed. Values are quoted for you: ' +
  'write LIKE ${`%${word}%`}, with no quotes around it.';

/** Adds the tokens of one text, and returns whether it ends inside a comment. */
function readText(text: string, syntax: Syntax, tokens: Token[]): boolean {
  let at = 0;
  const take = (pattern: RegExp): string | undefined => {
    pattern.lastIndex = at;
    const found = pattern.exec(text)?.[0];
    at += found?.length ?? 0;
    return found;
  };
  const takeToken = (kind: Token['kind'], pattern: RegExp): boolean => {
    const found = take(pattern)?.toLowerCase();
    if (found) tokens.push({ kind, text: kind === 'word' || kind === 'sign' ? found : found.slice(1, -1) });
    return found !== undefined;
  };
  while (at < text.length) {
    if (take(syntax.lineComment) && at === text.length) return true;
    if (take(SPACE) ?? take(BLOCK_COMMENT)) continue;
    if (takeToken('string', syntax.string) || takeToken('name', syntax.name)) continue;
    if (take(UNCLOSED)) throw new AccessControlError(MISPLACED);
    if (!takeToken('word', WORD)) takeToken('sign', /[^]/y);
  }
  return false;
}

function readAll(texts: readonly string[], syntax: Syntax): Tokens {
  const tokens: Token[] = [];
  const places: number[] = [];
  let endsInComment = false;
  texts.forEach((text, index) => {
    endsInComment = readText(text, syntax, tokens);
    if (index === texts.length - 1) return;
    if (endsInComment) throw new AccessControlError(MISPLACED);
    places.push(tokens.length);
    tokens.push({ kind: 'value', text: '', index });
  });
  return { tokens, places, endsInComment };
}

const known = new Map<string, Tokens>();
const KNOWN_TEXTS = 500;

export function tokensOf(texts: readonly string[], dialect: string): Tokens {
  if (known.size >= KNOWN_TEXTS) known.clear();
  return remember(known, `${dialect}\0${texts.join('\0')}`, () => readAll(texts, SYNTAXES[dialect]!));
}

export const isWord = (token: Token | undefined, ...words: string[]): boolean =>
  token?.kind === 'word' && words.includes(token.text);

export const isSign = (token: Token | undefined, sign: string): boolean =>
  token?.kind === 'sign' && token.text === sign;

/** The words that end the list of a FROM. */
export const AFTER_FROM = 'where group having window order limit offset fetch for lock union intersect except'.split(
  ' ',
);

const AFTER_TABLE = [...AFTER_FROM, ...'join inner left right full cross natural straight_join on using'.split(' ')];

/** The alias that the text gives to the table at this place. */
export function aliasAfter(tokens: readonly Token[], place: number): string | undefined {
  const next = tokens[place + 1];
  if (isWord(next, 'as')) return tokens[place + 2]?.text;
  return !next || next.kind === 'sign' || isWord(next, ...AFTER_TABLE) ? undefined : next.text;
}
