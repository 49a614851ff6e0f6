import { printable } from '../../core/explain/text.js';
import { CODES, type Finding } from '../lint/finding.js';
import { lint } from '../lint/lint.js';
import { paint, wrap } from '../terminal.js';
import { terminal, asJson, oneOf, type Command } from './command.js';
import { loadModule, MODULE_NOTE } from './load-module.js';
import { showOrigin } from '../../runtime/origins.js';

function findingText({ code, severity, message, rule, origin }: Finding): string {
  const head = [
    ...(origin ? [printable(showOrigin(origin))] : []),
    paint(terminal, severity === 'error' ? 'red' : 'yellow', severity),
    paint(terminal, 'bold', code),
  ];
  const body = wrap(rule === undefined ? message : `Rule "${rule}": ${message}`, terminal.width - 2);
  return [head.join('  '), ...body.map((line) => `  ${line}`)].join('\n');
}

function summary(findings: readonly Finding[]): string {
  const counted = (severity: string): string => {
    const { length } = findings.filter((finding) => finding.severity === severity);
    return `${length} ${severity}${length === 1 ? '' : 's'}`;
  };
  return findings.length === 0 ? 'No findings.' : `${counted('error')}, ${counted('warning')}.`;
}

export const lintCommand: Command = {
  name: 'lint',
  summary: 'Find mistakes and risks in a policy',
  operands: ['module'],
  options: {
    json: { help: 'Print the findings as JSON' },
    strict: { help: 'Fail on warnings too' },
    ignore: { value: 'code', repeats: true, help: 'Leave out findings with this code' },
  },
  notes: `${MODULE_NOTE}\nExits with 1 if it finds an error.`,
  example: 'lint src/policy.js --strict --ignore missing-index',
  async run(input) {
    const ignored = (input.list('ignore') ?? []).map((code) => oneOf(code, CODES, 'finding code'));
    const { ac, sequelize } = await loadModule(input.operands[0]!, input);
    const findings = lint(ac, sequelize).filter(({ code }) => !ignored.includes(code));
    const output = input.has('json')
      ? asJson(findings)
      : [...findings.map(findingText), summary(findings)].join('\n\n');
    const fails = findings.some(({ severity }) => severity === 'error' || input.has('strict'));
    return { output, status: fails ? 1 : 0 };
  },
};
