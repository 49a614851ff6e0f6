/** How each database reads the text of a template. */
import type { QueryGenerator } from '../internals/index.js';

export interface Syntax {
  readonly lineComment: RegExp;
  readonly string: RegExp;
  readonly name: RegExp;
  readonly parameter: RegExp;
  readonly nestsComments?: true;
  readonly runsComments?: true;
  /** The letter case of a quoted name counts. */
  readonly keepsCase?: true;
  /** The words that are never the name of a column here, although they may be on other databases. */
  readonly reservedWords: readonly string[];
  /** The words that may stand before a table. */
  readonly tablePrefixes: readonly string[];
  /** What follows the select list of a query that reads no table. */
  readonly fromNoTable: string;
  /** What can stand after IN for a list without items: `()`, a query without rows, or an empty array. */
  readonly emptyList: 'brackets' | 'query' | 'array';
  /** `||`, `&&` and `:=` join tests. */
  readonly signsJoinTests?: true;
  /** OFFSET is never the name of a column. */
  readonly reservesOffset?: true;
  /** Each WITH query can read all the others, also without RECURSIVE. */
  readonly withQueriesSeeEachOther?: true;
  /** A comma is a join like any other, and an ON sees all the tables before it. */
  readonly joinsAreFlat?: true;
  /** A table may follow an IN, and a full-text table may be called like a function. */
  readonly takesTablesAsOperands?: true;
  /** The name of a table stands for its whole row, and that of a function in FROM for its value. */
  readonly tablesAreValues?: true;
  /** A qualified name is looked for only in the nearest table of that name. */
  readonly stopsAtNearestTable?: true;
  /** The alias of a selected value can be used only as a whole item of an ORDER BY or a GROUP BY. */
  readonly aliasesOnlySort?: true;
  /** A NULL of no declared type is taken for text. */
  readonly nullIsText?: true;
}

/** Sequelize's replacements and bind parameters. */
const PARAMETER = String.raw`\$\w+|(?<![^\s(>,=[]):[a-z_]\w*|\?(?![|&])`;

const MYSQL: Syntax = {
  lineComment: /(?:--(?=[\p{Cc} ]|$)|#)[^\n]*/uy,
  string: /[nbx]?'(?:[^'\\]|\\[^]|'')*'|"(?:[^"\\]|\\[^]|"")*"/iy,
  name: /`(?:[^`]|``)*`/y,
  parameter: new RegExp(String.raw`${PARAMETER}|@@?[\w.$]+`, 'iy'),
  runsComments: true,
  reservedWords: ['interval'],
  tablePrefixes: ['lateral'],
  fromNoTable: ' FROM DUAL',
  emptyList: 'query',
  signsJoinTests: true,
};

const SYNTAXES: Record<string, Syntax> = {
  postgres: {
    lineComment: /--[^\n\r]*/y,
    string:
      /[eE]'(?:[^'\\]|\\[^]|''|'[ \t]*[\n\r]\s*')*'|(?:[nbxNBX]|[uU]&)?'(?:[^']|'')*'|(\$(?:[a-zA-Z_\P{ASCII}][\w\P{ASCII}]*)?\$)[^]*?\1/uy,
    name: /(?:u&)?"(?:[^"]|"")*"/iy,
    parameter: new RegExp(PARAMETER, 'iy'),
    nestsComments: true,
    keepsCase: true,
    reservedWords: ['array'],
    tablePrefixes: ['lateral', 'only'],
    fromNoTable: '',
    emptyList: 'array',
    reservesOffset: true,
    tablesAreValues: true,
    stopsAtNearestTable: true,
    aliasesOnlySort: true,
    nullIsText: true,
  },
  sqlite: {
    lineComment: /--[^\n]*/y,
    string: /x?'(?:[^']|'')*'/iy,
    name: /"(?:[^"]|"")*"|`(?:[^`]|``)*`|\[[^\]]*\]/y,
    parameter: new RegExp(PARAMETER, 'iy'),
    reservedWords: [],
    tablePrefixes: [],
    fromNoTable: '',
    emptyList: 'brackets',
    withQueriesSeeEachOther: true,
    joinsAreFlat: true,
    takesTablesAsOperands: true,
  },
  mysql: MYSQL,
  mariadb: MYSQL,
};

export const syntaxOf = ({ dialect }: QueryGenerator): Syntax => SYNTAXES[dialect]!;
