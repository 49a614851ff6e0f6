import type { Resource } from '../../core/policy/public-types.js';
import { AccessControlError } from '../../core/errors.js';
import type { Explanation } from '../../core/explain/explanation.js';
import { listed } from '../../core/explain/text.js';
import { parseList } from '../../core/policy/names.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import { decodeText } from '../../core/storage/decode-text.js';
import { decodeTags, parseJson } from '../../core/storage/tagged-json.js';
import { suggest } from '../../core/suggest.js';
import { describeType, isPlainObject, type Dictionary } from '../../core/support.js';
import { headingsOf } from '../matrix/matrix.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warn, asJson, UsageError, type Command, type Input } from './command.js';
import { readInput } from './files.js';
import { loadModule, MODULE_NOTE, analysisOf } from './load-module.js';

function objectIn(input: Input, option: string): Dictionary | undefined {
  const given = input.text(option);
  if (given === undefined) return undefined;
  const value = decodeTags(
    parseJson(given.startsWith('@') ? decodeText(readInput(given.slice(1)), `--${option}`) : given, `--${option}`),
  );
  if (isPlainObject(value)) return value;
  throw new UsageError(`--${option} takes a JSON object, not ${describeType(value)}.`);
}

/** Any name may be asked about, so a slip would get a true answer to the wrong question. */
function warnOfSlips(analysis: PolicyAnalysis, what: 'actions' | 'resources', asked: string): void {
  const known = headingsOf([analysis], what).flatMap(({ name }) => (name.includes('\0') ? [] : name));
  const nothing = what === 'actions' ? 'No rule names the action' : 'No model or rule has the name';
  for (const name of parseList(asked, what))
    if (!known.some((other) => other.toLowerCase() === name.toLowerCase()))
      warn(`${nothing} "${name}".${suggest(name, known)}`);
}

/** The verdict is on the row as one thing, and says nothing of the keys that it was given. */
function warnOfKeys(analysis: PolicyAnalysis, schema: ModelSchema, row: Dictionary, explanation: Explanation): void {
  const members = schema.members();
  for (const key of Object.keys(row))
    if (!members.includes(key)) warn(`${schema.name} has no "${key}".${suggest(key, members)}`);
  if (explanation.action !== 'create' || explanation.verdict === 'refused') return;
  const presets = presetsOf(analysis, schema, explanation);
  const withheld = Object.keys(row).filter((key) => explanation.fields[key] === 'refused' && !presets.includes(key));
  if (withheld.length > 0)
    warn(`The row sets ${listed(withheld)}, which the actor may not write, so the guard would refuse this create.`);
}

/** The fields that a grant or a stamp forces over whatever the caller sent. */
function presetsOf(analysis: PolicyAnalysis, schema: ModelSchema, { roles, rules }: Explanation): string[] {
  const holding = new Set(rules.flatMap(({ label, held }) => (held === false ? [] : label)));
  return roles
    .map((role) => analysis.access(role, 'create', schema.name))
    .flatMap(({ grants, stamps }) => [...grants, ...stamps])
    .flatMap(({ rule }) => (holding.has(rule.label) ? [...(rule.presets?.keys() ?? [])] : []));
}

export const explainCommand: Command = {
  name: 'explain',
  summary: 'Tell why an action is allowed or refused',
  operands: ['module'],
  options: {
    role: { value: 'name', repeats: true, required: true, help: "The actor's role or roles" },
    action: { value: 'name', required: true, help: 'read, create, update, delete, restore, or your own' },
    resource: { value: 'name', required: true, help: 'A model or another resource' },
    context: { value: 'json', help: 'The context, or @file to read it from' },
    row: { value: 'json', help: 'One row to decide on, or @file' },
    json: { help: 'Print the explanation as JSON' },
  },
  notes: `${MODULE_NOTE}\nThe policy's condition functions are called.`,
  example: `explain src/policy.js --role client --action read --resource Order --context '{"user":{"id":1}}'`,
  async run(input) {
    const [action, name] = [input.list('action')!.join(), input.list('resource')!.join()];
    const [context, row] = [objectIn(input, 'context'), objectIn(input, 'row')];
    const { ac, sequelize } = await loadModule(input.operands[0]!, input);
    const analysis = analysisOf(ac, sequelize);
    warnOfSlips(analysis, 'actions', action);
    warnOfSlips(analysis, 'resources', name);
    const schema = analysis.schemaOf(name);
    const resource: Resource = sequelize.models[schema?.name ?? ''] ?? name;
    try {
      const actor = ac.can(input.roles(analysis)).context(context);
      const explanation = (await actor.execute(action).on(resource)).explain(row);
      if (row && schema) warnOfKeys(analysis, schema, row, explanation);
      return { output: input.has('json') ? asJson(explanation) : explanation.toString() };
    } catch (error) {
      if (error instanceof AccessControlError) throw error;
      throw new UsageError('A function of the policy failed. Does --context hold what it reads?', { cause: error });
    }
  },
};
