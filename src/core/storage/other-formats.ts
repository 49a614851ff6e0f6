/** Tells the rules of other libraries by their keys, so that an error can say what it has met. */
import { isArray, isPlainObject } from '../support.js';

const FORMATS: readonly { readonly library: string; readonly keys: RegExp; readonly advice: string }[] = [
  {
    library: 'accesscontrol',
    keys: /^(possession|denied|(create|read|update|delete):(any|own))$/,
    advice: 'Write "read" for "read:any", and for "read:own" add a where that tests the owner.',
  },
  {
    library: 'CASL',
    keys: /^(subject|conditions|inverted)$/,
    advice: 'Write resource for subject, where for conditions, attributes for fields, and effect: "deny" for inverted.',
  },
  {
    library: 'Casbin',
    keys: /^(p_?[tT]ype|v[0-5])$/,
    advice: 'Write a "p" line as { role, resource, action }, and a "g" line as { role, extend }.',
  },
  {
    library: 'acl',
    keys: /^allows$/,
    advice: 'Write role for roles, resource for resources, and action for permissions.',
  },
  {
    library: 'easy-rbac or rbac',
    keys: /^(can|inherits)$/,
    advice: 'Write each permission as { role, resource, action }, and inheritance as { role, extend }.',
  },
  {
    library: 'AWS IAM',
    keys: /^(Statement|Sid|NotAction|NotResource|Principal|Effect)$/,
    advice: 'Write each statement as { role, effect, action, resource }.',
  },
];

const CASBIN_LINE = /^\s*[pg]\d?\s*,/m;

/** The keys of an object, and the actions that accesscontrol keeps under each of its resources. */
function keysIn(value: unknown): string[] {
  if (typeof value === 'string' || isArray(value)) return CASBIN_LINE.test(String(value)) ? ['ptype'] : [];
  if (!isPlainObject(value)) return [];
  const inner = Object.values(value).flatMap((item) => (isPlainObject(item) ? Object.keys(item) : []));
  return [...Object.keys(value), ...inner.filter((key) => key.includes(':'))];
}

/** Sentences to append to the error about a value that cannot be read, if it is in another library's format. */
export function otherFormatOf(value: unknown): string | undefined {
  const found = keysIn(value);
  const format = FORMATS.find(({ keys }) => found.some((key) => keys.test(key)));
  return format && ` This looks like the format of ${format.library}, which is not read here. ${format.advice}`;
}
