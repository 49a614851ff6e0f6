import type { Resource } from '../../core/policy/public-types.js';
import { AccessControlError } from '../../core/errors.js';
import type { Explanation } from '../../core/explain/explanation.js';
import { listed } from '../../core/explain/text.js';
import { parseList } from '../../core/policy/names.js';
import { GUARD_ACTIONS } from '../../core/policy/rule.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import { decodeText } from '../../core/storage/decode-text.js';
import { decodeTags, parseJson } from '../../core/storage/tagged-json.js';
import { suggest } from '../../core/suggest.js';
import { describeType, isPlainObject, type Dictionary } from '../../core/support.js';
import { headingsOf } from '../matrix/matrix.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { asJson, UsageError, type Command, type Input } from './command.js';
import { readInput } from './files.js';
import { MODULE_OPTIONS, loadModule, MODULE_NOTE, surveyOf } from './load-module.js';

function objectIn(input: Input, option: string): Dictionary | undefined {
  const given = input.text(option);
  if (given === undefined) return undefined;
  const value = decodeTags(
    parseJson(given.startsWith('@') ? decodeText(readInput(given.slice(1)), `--${option}`) : given, `--${option}`),
  );
  if (isPlainObject(value)) return value;
  throw new UsageError(`--${option} takes a JSON object, not ${describeType(value)}.`);
}

const missing = (option: string): Error =>
  new UsageError(`explain needs --${option}. See sequelize-grants explain --help.`);

function required(input: Input, option: string): string {
  const value = input.list(option)?.join();
  if (value) return value;
  throw missing(option);
}

/** Any name may be asked about, so a slip would get a true answer to the wrong question. */
function warnOfSlips(
  input: Input,
  analysis: PolicyAnalysis,
  what: 'actions' | 'resources',
  asked: string,
  usual: readonly string[],
): void {
  const known = headingsOf(analysis.rules.rules, what, usual).flatMap(({ name }) => (name.includes('\0') ? [] : name));
  for (const name of parseList(asked, what))
    if (!known.some((other) => other.toLowerCase() === name.toLowerCase()))
      input.warn(
        `No ${what === 'actions' ? 'rule names the action' : 'model or rule has the name'} "${name}".${suggest(name, known)}`,
      );
}

/** The verdict is on the row as a whole, and says nothing of the keys that it was given. */
function warnOfKeys(
  input: Input,
  row: Dictionary,
  schema: ModelSchema,
  explanation: Explanation,
  presets: readonly string[],
): void {
  const members = schema.members();
  for (const key of Object.keys(row))
    if (!members.includes(key)) input.warn(`${schema.name} has no "${key}".${suggest(key, members)}`);
  if (explanation.action !== 'create' || explanation.verdict === 'refused') return;
  const withheld = Object.keys(row).filter((key) => explanation.fields[key] === 'refused' && !presets.includes(key));
  if (withheld.length > 0)
    input.warn(
      `The row sets ${listed(withheld)}, which the actor may not write, so the guard would refuse this create.`,
    );
}

/** The fields that a grant forces over whatever the caller sent. */
function presetsOf(analysis: PolicyAnalysis, schema: ModelSchema, { roles, rules }: Explanation): string[] {
  const holding = new Set(rules.flatMap(({ label, held }) => (held === false ? [] : label)));
  return roles
    .flatMap((role) => analysis.access(role, 'create', schema.name).grants)
    .flatMap(({ rule }) => (holding.has(rule.label) ? [...(rule.presets?.keys() ?? [])] : []));
}

export const explainCommand: Command = {
  summary: 'Tell why an action is allowed or refused',
  operands: ['module'],
  options: {
    role: { value: 'name', repeats: true, help: "The actor's role or roles (required)" },
    action: { value: 'name', help: 'read, create, update, delete, restore, or your own (required)' },
    resource: { value: 'name', help: 'A model or another resource (required)' },
    context: { value: 'json', help: 'The context, or @file to read it from' },
    row: { value: 'json', help: 'One row to decide on, or @file' },
    json: { help: 'Print the explanation as JSON' },
    ...MODULE_OPTIONS,
  },
  notes: `${MODULE_NOTE}\nThe policy's condition functions are called.`,
  example: `explain src/policy.js --role client --action read --resource Order --context '{"user":{"id":1}}'`,
  async run(input) {
    if (!input.has('role')) throw missing('role');
    const [action, name] = [required(input, 'action'), required(input, 'resource')];
    const [context, row] = [objectIn(input, 'context'), objectIn(input, 'row')];
    const { ac, sequelize } = await loadModule(input.operands[0]!, input);
    const analysis = surveyOf(ac, sequelize);
    warnOfSlips(input, analysis, 'actions', action, GUARD_ACTIONS);
    warnOfSlips(input, analysis, 'resources', name, Object.keys(sequelize.models));
    const schema = analysis.schemaOf(name);
    const resource: Resource = sequelize.models[schema?.name ?? ''] ?? name;
    try {
      const actor = ac.can(input.roles(analysis)).context(context);
      const explanation = (await actor.execute(action).on(resource)).explain(row);
      if (row && schema) warnOfKeys(input, row, schema, explanation, presetsOf(analysis, schema, explanation));
      return { output: input.has('json') ? asJson(explanation) : explanation.toString() };
    } catch (error) {
      if (error instanceof AccessControlError) throw error;
      throw new UsageError('A function of the policy failed. Does --context hold what it reads?', { cause: error });
    }
  },
};
