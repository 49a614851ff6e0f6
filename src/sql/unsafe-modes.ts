import type { Dictionary } from '../core/support.js';

/** How to learn whether a session is in a mode under which a policy cannot be enforced. */
export interface ModeCheck {
  /** Gives one row. */
  readonly sql: string;
  /** Each unsafe setting by name, with what it does. */
  problems(row: Dictionary): string[];
  /** Whether a statement may change a setting that is checked. */
  mayChange(sql: string): boolean;
  /** The settings belong to the database, and so are the same for every connection. */
  readonly isShared?: true;
  /** A setting that was changed in a transaction may change back when that ends. */
  readonly isTransactional?: true;
}

const ESCAPES = 'lets a value end the string that Sequelize puts it in';
const ENCODES = 'is not UTF-8, so the server may read other characters, even quotes, than Sequelize wrote';

/** One of these words where a statement may start: first, or after a semicolon, a comment or the opening of one. */
const startingWith = (words: string): RegExp =>
  new RegExp(String.raw`(?:^|[;\n]|\*/|/\*M?!\d*)[^\S\n]*(?:${words})\b`, 'i');

const SET = startingWith('SET');
/** Statements whose text does not tell which settings they change. */
const INDIRECT = startingWith('RESET|DISCARD|CALL|DO|EXECUTE|BEGIN NOT ATOMIC');

const OWN_SETTING = String.raw`(?:max_recursive_iterations = \d+|optimizer_switch = 'subquery_cache=off')`;

/** One statement on rows, whatever words its values hold. `statement-settings.ts` may have put a comment before it. */
const ON_ROWS = new RegExp(
  String.raw`^(?:/\*M! SET STATEMENT (?:${OWN_SETTING}(?:, )?)+ FOR \*/ )?(?:SELECT|INSERT|UPDATE|DELETE)\b[^;]*;?$`,
);

const changing =
  (names: RegExp) =>
  (sql: string): boolean =>
    !ON_ROWS.test(sql) && (INDIRECT.test(sql) || (SET.test(sql) && names.test(sql)));

const SQL_MODES = new Map([
  ['NO_BACKSLASH_ESCAPES', ESCAPES],
  ['EMPTY_STRING_IS_NULL', 'turns empty text into NULL'],
  ['PAD_CHAR_TO_FULL_LENGTH', 'adds spaces to the text that a rule compares'],
  ['ORACLE', 'changes the meaning of types and operators'],
]);

const isUtf8 = (charset: unknown): boolean => /^utf-?8(mb[34])?$/i.test(String(charset));

const mysql: ModeCheck = {
  // The bytes of the "é" show how the driver encodes, which need not be what the server was told.
  sql:
    'SELECT @@sql_mode AS modes, @@character_set_client AS character_set_client, ' +
    '@@character_set_connection AS character_set_connection, ' +
    "COALESCE(@@character_set_results, 'utf8') AS character_set_results, HEX(_binary'é') AS sent, " +
    '@@sql_auto_is_null AS auto_is_null, @@sql_select_limit < 2147483647 AS limited LIMIT 1',
  problems(row) {
    const modes = String(row.modes)
      .split(',')
      .filter((mode) => SQL_MODES.has(mode));
    const found = modes.map((mode) => `sql_mode ${mode} ${SQL_MODES.get(mode)}`);
    const charset = ['client', 'connection', 'results']
      .map((part) => `character_set_${part}`)
      .find((name) => !isUtf8(row[name]));
    if (charset) found.push(`${charset} ${String(row[charset])} ${ENCODES}`);
    else if (String(row.sent) !== 'C3A9') found.push(`the driver's charset option ${ENCODES}`);
    if (Number(row.auto_is_null) !== 0)
      found.push('sql_auto_is_null makes IS NULL find the row that was last inserted');
    if (Number(row.limited) !== 0) found.push('sql_select_limit hides rows from the checks of a write');
    return found;
  },
  mayChange: changing(/sql_mode|\bnames\b|\bchar|collation|sql_auto_is_null|sql_select_limit/i),
};

const setsOnPostgres = changing(/standard_conforming_strings|client_encoding|\bnames\b|datestyle/i);

const postgres: ModeCheck = {
  sql:
    "SELECT current_setting('standard_conforming_strings') AS conforming, " +
    "current_setting('client_encoding') AS encoding, current_setting('DateStyle') AS dates",
  problems({ conforming, encoding, dates }) {
    const found: string[] = [];
    if (conforming !== 'on') found.push(`standard_conforming_strings off ${ESCAPES}`);
    if (!isUtf8(encoding)) found.push(`client_encoding ${String(encoding)} ${ENCODES}`);
    if (!String(dates).startsWith('ISO')) found.push(`DateStyle ${String(dates)} makes the driver read times as NULL`);
    return found;
  },
  mayChange: (sql) => setsOnPostgres(sql) || /set_config|pg_settings/i.test(sql),
  isTransactional: true,
};

const sqlite: ModeCheck = {
  sql: 'PRAGMA encoding',
  problems: ({ encoding }) => (isUtf8(encoding) ? [] : [`the encoding ${String(encoding)} changes how text compares`]),
  mayChange: (sql) => /^PRAGMA\b.*encoding/is.test(sql),
  isShared: true,
};

export const MODE_CHECKS: Partial<Record<string, ModeCheck>> = { postgres, mariadb: mysql, mysql, sqlite };
