/**
 * The messages of the databases and their drivers that are known to hold no stored value, or to hold one in a known
 * place. An error's code says which message it has, since a trigger can word its own as it likes. `<name>` stands for
 * the name of a table, column, constraint or type, `<value>` for a value that the actor may have sent, and `<stored>`
 * for text that is never shown.
 */
import { textOf, type Dictionary } from '../../core/support.js';

type Wordings = Record<string, readonly string[]>;

/** PostgreSQL's messages, by SQLSTATE. */
const POSTGRES: Wordings = {
  '0A000': [
    'FOR <name> cannot be applied to the nullable side of an outer join',
    'FOR <name> is not allowed with <name>',
  ],
  '21000': ['ON CONFLICT DO UPDATE command cannot affect row a second time'],
  '22000': ['range lower bound must be less than or equal to range upper bound'],
  '22001': ['value too long for type <name>'],
  '22003': [
    'value "<value>" is out of range for type <name>',
    'smallint out of range',
    'integer out of range',
    'bigint out of range',
    'numeric field overflow',
  ],
  '22007': ['invalid input syntax for type <name>: "<value>"'],
  '22008': ['date/time field value out of range: "<value>"'],
  '22012': ['division by zero'],
  '2201B': ['invalid regular expression: <stored>'],
  '2201W': ['LIMIT must not be negative'],
  '2201X': ['OFFSET must not be negative'],
  '22021': ['invalid byte sequence for encoding "<name>": <stored>'],
  '22025': ['LIKE pattern must not end with escape character'],
  '22P02': [
    'invalid input syntax for type <name>',
    'invalid input syntax for type <name>: "<value>"',
    'invalid input value for enum <name>: "<value>"',
    'invalid input value for enum "<name>": "<value>"',
    'invalid input value for enum <name>."<name>": "<value>"',
    'malformed array literal: "<value>"',
    'malformed range literal: "<value>"',
  ],
  '23001': [
    'update or delete on table "<name>" violates RESTRICT setting of foreign key constraint "<name>" on table "<name>"',
  ],
  '23502': [
    'null value in column "<name>" violates not-null constraint',
    'null value in column "<name>" of relation "<name>" violates not-null constraint',
  ],
  '23503': [
    'insert or update on table "<name>" violates foreign key constraint "<name>"',
    'update or delete on table "<name>" violates foreign key constraint "<name>" on table "<name>"',
  ],
  '23505': ['duplicate key value violates unique constraint "<name>"'],
  '23514': [
    'new row for relation "<name>" violates check constraint "<name>"',
    'value for domain <name> violates check constraint "<name>"',
    'no partition of relation "<name>" found for row',
  ],
  '23P01': ['conflicting key value violates exclusion constraint "<name>"'],
  '25006': ['cannot execute <name> in a read-only transaction'],
  '25P02': ['current transaction is aborted, commands ignored until end of transaction block'],
  '25P03': ['terminating connection due to <name>'],
  '25P04': ['terminating connection due to <name>'],
  '40001': ['could not serialize access due to <name>'],
  '40P01': ['deadlock detected'],
  '42501': ['new row violates row-level security policy for table "<name>"', 'permission denied for <name>'],
  '42601': ['syntax error at or near "<stored>"', 'syntax error at end of input'],
  '42702': ['column reference "<name>" is ambiguous'],
  '42703': [
    'column "<name>" does not exist',
    'column <name> does not exist',
    'column "<name>" of relation "<name>" does not exist',
  ],
  '42712': ['table name "<name>" specified more than once'],
  '42803': [
    'column "<name>" must appear in the GROUP BY clause or be used in an aggregate function',
    'aggregate functions are not allowed in <name>',
  ],
  '42804': ['column "<name>" is of type <name> but expression is of type <name>'],
  '42883': ['function <name> does not exist', 'operator does not exist: <name>'],
  '428C9': ['column "<name>" can only be updated to DEFAULT', 'cannot insert a non-DEFAULT value into column "<name>"'],
  '42P01': [
    'relation "<name>" does not exist',
    'missing FROM-clause entry for table "<name>"',
    'invalid reference to FROM-clause entry for table "<name>"',
  ],
  '42P10': ['there is no unique or exclusion constraint matching the ON CONFLICT specification'],
  '55P03': ['could not obtain lock on row in relation "<name>"', 'canceling statement due to lock timeout'],
  '57014': ['canceling statement due to <name>'],
  '57P01': ['terminating connection due to <name>'],
  '57P05': ['terminating connection due to <name>'],
};

/** The messages of MySQL and MariaDB, by error number. */
const MYSQL: Wordings = {
  1020: ["Record has changed since last read in table '<name>'<name>"],
  1048: ["Column '<name>' cannot be null"],
  1052: ["Column '<name>' in <name> is ambiguous"],
  1054: ["Unknown column '<name>' in '<name>'"],
  1055: [
    "'<name>' isn't in GROUP BY",
    "Expression <name> is not in GROUP BY clause and contains nonaggregated column '<name>' which <name>",
  ],
  1062: ["Duplicate entry '<stored>' for key '<name>'"],
  1064: ['You have an error in your SQL syntax<stored>'],
  1066: ["Not unique table/alias: '<name>'"],
  1093: ["You can't specify target table '<name>' for update in FROM clause"],
  1111: ['Invalid use of group function'],
  1140: ["In aggregated query without GROUP BY, expression <name> contains nonaggregated column '<name>'; <name>"],
  1146: ["Table '<name>' doesn't exist"],
  1205: ['Lock wait timeout exceeded; try restarting transaction'],
  1213: ['Deadlock found when trying to get lock; try restarting transaction'],
  1216: ['Cannot add or update a child row: a foreign key constraint fails'],
  1217: ['Cannot delete or update a parent row: a foreign key constraint fails'],
  1264: ["Out of range value for column '<name>'"],
  1265: ["Data truncated for column '<name>'"],
  1267: ['Illegal mix of collations <stored>'],
  1270: ['Illegal mix of collations <stored>'],
  1271: ['Illegal mix of collations <stored>'],
  1292: [
    "Incorrect <name> value: '<value>' for column '<name>'",
    "Incorrect <name> value: '<value>' for column <name>",
    "Truncated incorrect <name> value: '<value>'",
  ],
  1305: ['FUNCTION <name> does not exist', 'SAVEPOINT <name> does not exist'],
  1317: ['Query execution was interrupted<name>'],
  1364: ["Field '<name>' doesn't have a default value"],
  1365: ['Division by 0'],
  1366: [
    "Incorrect <name> value: '<value>' for column '<name>'",
    "Incorrect <name> value: '<value>' for column <name>",
  ],
  1406: ["Data too long for column '<name>'"],
  1451: ['Cannot delete or update a parent row: a foreign key constraint fails (<name>)'],
  1452: ['Cannot add or update a child row: a foreign key constraint fails (<name>)'],
  1525: ["Incorrect <name> value: '<value>'"],
  1690: ["<name> value is out of range in '<stored>'"],
  1792: ['Cannot execute statement in a READ ONLY transaction<name>'],
  1969: ['Query execution was interrupted<name>'],
  3024: ['Query execution was interrupted<name>'],
  3140: ['Invalid JSON text<stored>'],
  3141: ['Invalid JSON text<stored>'],
  3819: ["Check constraint '<name>' is violated."],
  4025: ['CONSTRAINT <name> failed for <name>'],
  45009: ['socket has unexpectedly been closed'],
  45013: ['Cannot execute new commands: connection closed'],
};

/** SQLite's messages, by result code. */
const SQLITE: Wordings = {
  SQLITE_BUSY: ['database is locked'],
  SQLITE_CONSTRAINT: [
    'UNIQUE constraint failed: <name>',
    "UNIQUE constraint failed: index '<name>'",
    'NOT NULL constraint failed: <name>',
    'CHECK constraint failed: <name>',
    'CHECK constraint failed: <stored>',
    'FOREIGN KEY constraint failed',
  ],
  SQLITE_ERROR: [
    'ON CONFLICT clause does not match any PRIMARY KEY or UNIQUE constraint',
    'integer overflow',
    'malformed JSON',
    'near "<stored>": syntax error',
    'no such table: <name>',
    'no such column: <name>',
    'no such function: <name>',
    'table <name> has no column named <name>',
    'ambiguous column name: <name>',
    'misuse of aggregate<name>',
    'cannot start a transaction within a transaction',
  ],
  SQLITE_FULL: ['database or disk is full'],
  SQLITE_LOCKED: ['database table is locked'],
  SQLITE_MISMATCH: ['datatype mismatch'],
  SQLITE_READONLY: ['attempt to write a readonly database'],
};

/** The messages of a lost connection, by the code of Node or of the driver. */
const NETWORK: Wordings = {
  ECONNRESET: ['read ECONNRESET'],
  EPIPE: ['write EPIPE'],
  ETIMEDOUT: ['read ETIMEDOUT'],
  PROTOCOL_CONNECTION_LOST: ['Connection lost: The server closed the connection.'],
};

/** What a driver or Sequelize says without asking the server, whose errors all have a code. */
const WITHOUT_CODE = [
  'Connection terminated',
  'Connection terminated unexpectedly',
  'Client has encountered a connection error and is not queryable',
  'Query read timeout',
  "Can't add new command when connection is in closed state",
  '<name> has been called on this transaction(<name>), you can no longer use it.',
];

const PLACEHOLDERS: Record<string, string> = { '<name>': `([^"'\\n]*)`, '<value>': '([^]*)', '<stored>': '([^]*)' };

interface Template {
  readonly parts: readonly string[];
  /** Has one group for each of the parts. */
  readonly pattern: RegExp;
}

function parseTemplate(text: string): Template {
  const parts = text.split(/(<\w+>)/);
  const groups = parts.map((part) => PLACEHOLDERS[part] ?? `(${part.replace(/[.()]/g, '\\$&')})`);
  return { parts, pattern: new RegExp(`^${groups.join('')}$`) };
}

const BY_CODE = new Map(Object.entries({ ...POSTGRES, ...MYSQL, ...SQLITE, ...NETWORK }));

/** The lowest number of an error of MySQL or MariaDB. SQLite and Node number theirs too. */
const FIRST_MYSQL_ERROR = 1000;

/** A function or a trigger may give its own error any code. PostgreSQL tells who raised it, and MySQL has a class of states for it. */
const wasRaised = ({ routine, sqlState }: Dictionary): boolean =>
  routine === 'exec_stmt_raise' || String(sqlState).startsWith('45');

function wordingsOf(error: Dictionary): readonly string[] {
  if (wasRaised(error)) return [];
  const code = textOf(Number(error.errno) >= FIRST_MYSQL_ERROR ? error.errno : error.code);
  return code === undefined ? WITHOUT_CODE : (BY_CODE.get(code) ?? []);
}

/** What the mariadb and sqlite3 drivers put before the database's own words. */
const DRIVER_PREFIX = /^(\(conn[:=]-?\d+, no: -?\d+, SQLState: \w+\) |SQLITE_\w+: )?/;

/** What the drivers put after the database's own words. MySQL's row number goes too, since it also counts the rows that the actor cannot read. */
const SUFFIX = /( at row \d+)?(\nsql: [^]*)?$|(?<=you can no longer use it\.).*$/;

interface SafeMessage {
  readonly text: string;
  /** Whether the text is the database's own message for the error's code. */
  readonly isKnown: boolean;
}

/** The message of a driver's error, without stored values. One that is not known, such as a trigger's, gives way to its code. */
export function safeMessage(error: Dictionary, wasSent: (text: string) => boolean): SafeMessage {
  const message = textOf(error.message) ?? '';
  const [prefix] = DRIVER_PREFIX.exec(message)!;
  const text = message.slice(prefix.length).replace(SUFFIX, '');
  for (const { parts, pattern } of wordingsOf(error).map(parseTemplate)) {
    const found = pattern.exec(text)?.slice(1);
    if (!found) continue;
    const isHidden = (piece: string, index: number): boolean =>
      parts[index] === '<stored>' || (parts[index] === '<value>' && !wasSent(piece));
    const shown = found.map((piece, index) => (isHidden(piece, index) ? '…' : piece));
    return { text: prefix + shown.join(''), isKnown: true };
  }
  const code = textOf(error.code);
  const failure = code === undefined ? 'The statement failed' : `The statement failed with ${code}`;
  const withheld = `${prefix}${failure}. The database's message is withheld, since it may hold stored values.`;
  return { text: withheld, isKnown: false };
}
