import { listed, printable } from '../../core/explain/text.js';
import { markdownTable, markdownText } from '../markdown.js';
import { paint, wrap, type Terminal } from '../terminal.js';
import { isEmpty, type Change, type Diff } from './diff.js';

const INDIRECT = 'Its rules read the same. The change comes from other rules, as through $can or a path.';
const NEEDS_MODELS = 'More may follow through $can, includes and hidden attributes. Pass --models to see that too.';

const verbOf = ({ direction, alone }: Change): string => (alone ? direction : `${direction} (with another role)`);

function notesOf(diff: Diff): string[] {
  const { addedRoles, removedRoles, changedFunctions, needsModels } = diff;
  const about = (what: string, names: readonly string[]): string[] =>
    names.length > 0 ? [`${what}: ${names.join(', ')}.`] : [];
  return [
    ...(isEmpty(diff) ? ['Nobody gains or loses anything.'] : []),
    ...about('New roles', addedRoles),
    ...about('Removed roles', removedRoles),
    ...about('Stored functions whose code has changed', changedFunctions),
    ...diff.changedMessages,
    ...(needsModels ? [NEEDS_MODELS] : []),
  ];
}

export function diffAsText(diff: Diff, terminal: Terminal): string {
  const blocks = diff.changes.map((change) => {
    const { roles, actions, resources, removed, added } = change;
    const title = `${roles.join(', ')} ${verbOf(change)}: ${listed(actions)} on ${listed(resources)}`;
    const marked = (sign: '-' | '+', text: string): string[] =>
      wrap(`${sign} ${text}`, terminal.width - 2, '    ').map(
        (line) => `  ${paint(terminal, sign === '-' ? 'red' : 'green', line)}`,
      );
    const lines = [...removed.flatMap((text) => marked('-', text)), ...added.flatMap((text) => marked('+', text))];
    return [paint(terminal, 'bold', printable(title)), ...(lines.length > 0 ? lines : [`  ${INDIRECT}`])].join('\n');
  });
  return [...blocks, notesOf(diff).map(printable).join('\n')].join('\n\n').trim();
}

export function diffAsMarkdown(diff: Diff): string {
  const rows = diff.changes.map((change) => {
    const { roles, actions, resources, removed, added } = change;
    const names = (list: readonly string[]): string => markdownText(list.join(', '));
    const lines = (list: readonly string[]): string => list.map(markdownText).join('<br>');
    const after = removed.length + added.length > 0 ? added : [INDIRECT];
    return [names(roles), `**${verbOf(change)}**`, names(actions), names(resources), lines(removed), lines(after)];
  });
  const table =
    rows.length > 0 ? [markdownTable(['Role', 'Change', 'Action', 'Resource', 'Before', 'After'], rows)] : [];
  return [...table, ...notesOf(diff).map(markdownText)].join('\n\n');
}
