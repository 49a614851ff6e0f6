export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #fff; --ink: #1c2330; --soft: #566072; --line: #d9dee7; --band: #f1f3f7;
  --all: #dff3e4; --some: #fff5d9; --unguarded: #fde4e1; --deny: #b3261e;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #14181f; --ink: #e6e9ef; --soft: #a5aebe; --line: #333b49; --band: #202631;
    --all: #173524; --some: #383015; --unguarded: #452120; --deny: #ff9d94;
  }
}
body { margin: 0; padding: 24px 28px; background: var(--page); color: var(--ink); font: 14px/1.45 system-ui, sans-serif; }
h1 { margin: 0 0 2px; font-size: 22px; }
header p { margin: 0; color: var(--soft); }
form { display: flex; flex-wrap: wrap; gap: 10px 18px; align-items: center; margin: 16px 0; }
select { margin-left: 6px; padding: 4px 6px; max-width: 16em; font: inherit; }
.legend { display: flex; gap: 6px; margin-left: auto; }
.legend span { padding: 2px 10px; border: 1px solid var(--line); border-radius: 4px; font-size: 13px; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 8px 12px; border: 1px solid var(--line); text-align: left; vertical-align: top; overflow-wrap: break-word; }
td { min-width: 5em; max-width: 26em; }
thead th { position: sticky; top: 0; background: var(--page); box-shadow: 0 1px var(--line); }
th[scope='rowgroup'] { background: var(--band); font-size: 15px; }
th[scope='row'] { max-width: 14em; font-weight: 500; }
.all { background: var(--all); }
.some { background: var(--some); }
.unguarded { background: var(--unguarded); }
.none, .inapplicable { color: var(--soft); }
td p { margin: 0; }
td div + div, td > p + div { margin-top: 6px; padding-top: 6px; border-top: 1px dashed var(--line); }
.fields { color: var(--soft); font-size: 13px; }
.deny, .deny .fields { color: var(--deny); }
.source { display: none; color: var(--soft); font-size: 12px; font-style: italic; }
.sources .source { display: block; }
@media print { form label { display: none; } * { print-color-adjust: exact; } }
`;

/** Rows are found by the index of their role and model, so no name from the policy comes near a selector. */
export const SCRIPT = `
const { role, model, sources } = document.forms[0].elements;
function show() {
  for (const group of document.querySelectorAll('tbody')) {
    group.hidden = model.value !== '' && group.dataset.model !== model.value;
    for (const row of group.querySelectorAll('[data-role]')) row.hidden = role.value !== '' && row.dataset.role !== role.value;
  }
  document.body.classList.toggle('sources', sources.checked);
}
document.forms[0].addEventListener('change', show);
addEventListener('pageshow', show);
`;
