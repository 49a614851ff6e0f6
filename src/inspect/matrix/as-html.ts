import { createHash } from 'node:crypto';
import { basename, isAbsolute } from 'node:path';
import escape from 'lodash/escape.js';
import { printable } from '../../core/explain/text.js';
import type { Cell } from './cell.js';
import { rowsInCell, type Line } from './line.js';
import { LEVEL_WORDS, type Matrix } from './matrix.js';
import { SCRIPT, STYLE } from './page-assets.js';
import { showOrigin } from '../../runtime/origins.js';

const text = (value: string): string => escape(printable(value));

const allowing = (source: string): string => `'sha256-${createHash('sha256').update(source).digest('base64')}'`;

function sourceOf({ rule }: Line): string {
  const origin = rule.locate();
  if (!origin) return rule.label;
  // The page gets passed around, so it tells nothing of the folders above the project.
  const location = showOrigin(origin);
  return `${rule.label} (${isAbsolute(location) ? basename(location) : location})`;
}

function lineHtml(line: Line, index: number): string {
  const { kind, fields } = line;
  const said = `<p>${text(rowsInCell(line, index))}</p>`;
  const listed = fields ? `<p class="fields">${text(fields)}</p>` : '';
  return `<div class="${kind}">${said}${listed}<p class="source">${text(sourceOf(line))}</p></div>`;
}

function cellHtml({ level, lines }: Cell): string {
  const word = LEVEL_WORDS[level] && `<p>${LEVEL_WORDS[level]}</p>`;
  return `<td class="${level}">${word}${lines.map(lineHtml).join('')}</td>`;
}

function chooser(label: string, names: readonly string[]): string {
  const options = names.map((name, index) => `<option value="${index}">${text(name)}</option>`);
  return `<label>${label}<select name="${label.toLowerCase()}"><option value="">All</option>${options.join('')}</select></label>`;
}

/** One page that loads nothing, and whose content security policy lets nothing run but its own script. */
export function asHtml({ roles, resources, actions, rows }: Matrix): string {
  const groups = resources.map((resource, model) => {
    const body = rows
      .filter((row) => row.resource === resource)
      .map(
        ({ role, cells }, index) =>
          `<tr data-role="${index}"><th scope="row">${text(role)}</th>${cells.map(cellHtml).join('')}</tr>`,
      );
    const head = `<tr><th scope="rowgroup" colspan="${actions.length + 1}">${text(resource)}</th></tr>`;
    return [`<tbody data-model="${model}">`, head, ...body, '</tbody>'].join('\n');
  });
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src ${allowing(STYLE)}; script-src ${allowing(SCRIPT)}">
<title>Access matrix</title>
<style>${STYLE}</style>
</head>
<body>
<header>
<h1>Access matrix</h1>
<p>What each role may do on its own, with the roles that it extends. A path such as $.user.id is a value from the context.</p>
</header>
<form>
${chooser('Role', roles)}
${chooser('Model', resources)}
<label><input type="checkbox" name="sources"> Show the rules</label>
<div class="legend"><span class="all">all rows</span><span class="some">some rows</span><span class="none">no</span></div>
</form>
<table>
<thead><tr><th scope="col">Role</th>${actions.map((action) => `<th scope="col">${text(action)}</th>`).join('')}</tr></thead>
${groups.join('\n')}
</table>
<script>${SCRIPT}</script>
</body>
</html>`;
}
