import type { Resource } from '../../access/types.js';
import { AccessControlError } from '../../errors.js';
import { parseList } from '../../policy/names.js';
import { GUARD_ACTIONS } from '../../policy/rule.js';
import { decodeText } from '../../storage/policy-json.js';
import { decodeTags, parseJson } from '../../storage/tagged-json.js';
import { suggest } from '../../suggest.js';
import { describeType, isPlainObject, type Dictionary } from '../../support.js';
import { headingsOf } from '../matrix/matrix.js';
import type { Survey } from '../survey.js';
import { asJson, UsageError, type Command, type Input } from './command.js';
import { readInput } from './files.js';
import { LOADER_OPTION, loadModule, MODULE_NOTE, surveyOf } from './load-module.js';

function objectIn(input: Input, option: string): Dictionary | undefined {
  const given = input.text(option);
  if (given === undefined) return undefined;
  const value = decodeTags(
    parseJson(given.startsWith('@') ? decodeText(readInput(given.slice(1)), `--${option}`) : given, `--${option}`),
  );
  if (isPlainObject(value)) return value;
  throw new UsageError(`--${option} takes a JSON object, not ${describeType(value)}.`);
}

function required(input: Input, option: string): string {
  const value = input.list(option)?.join();
  if (value) return value;
  throw new UsageError(`explain needs --${option}. See sequelize-grants explain --help.`);
}

/** Any name may be asked about, so a slip would get a true answer to the wrong question. */
function warnOfSlips(
  input: Input,
  survey: Survey,
  what: 'actions' | 'resources',
  asked: string,
  usual: readonly string[],
): void {
  const known = headingsOf(survey.rules.rules, what, usual).flatMap(({ name }) => (name.includes('\0') ? [] : name));
  for (const name of parseList(asked, what))
    if (!known.some((other) => other.toLowerCase() === name.toLowerCase()))
      input.warn(
        `No ${what === 'actions' ? 'rule names the action' : 'model or rule has the name'} "${name}".${suggest(name, known)}`,
      );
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
    ...LOADER_OPTION,
  },
  notes: `${MODULE_NOTE}\nThe policy's condition functions are called.`,
  example: `explain src/policy.js --role client --action read --resource Order --context '{"user":{"id":1}}'`,
  async run(input) {
    const [role, action, name] = [required(input, 'role'), required(input, 'action'), required(input, 'resource')];
    const [context, row] = [objectIn(input, 'context'), objectIn(input, 'row')];
    const { ac, sequelize } = await loadModule(input.operands[0]!);
    const survey = surveyOf(ac, sequelize);
    warnOfSlips(input, survey, 'actions', action, GUARD_ACTIONS);
    warnOfSlips(input, survey, 'resources', name, Object.keys(sequelize.models));
    const resource: Resource = sequelize.models[survey.schemaOf(name)?.name ?? ''] ?? name;
    try {
      const explanation = (await ac.can(role).context(context).execute(action).on(resource)).explain(row);
      return { output: input.has('json') ? asJson(explanation) : explanation.toString() };
    } catch (error) {
      if (error instanceof AccessControlError) throw error;
      throw new UsageError('A function of the policy failed. Does --context hold what it reads?', { cause: error });
    }
  },
};
