import { race, withContenders } from '../race.mjs';

const entry = (library, settings) => ['decisions', { library, ...settings }];
const decide = (entries) => withContenders(entries, (contenders) => race(contenders, 'decide', { answers: 80 }));

export async function* peers() {
  const { ours, typed, ...others } = await decide({
    ours: entry('ours'),
    typed: entry('ours', { models: true }),
    'CASL, ability built beforehand': entry('casl', { prebuilt: true }),
    'CASL, ability built per request': entry('casl'),
    accesscontrol: entry('accesscontrol'),
    casbin: entry('casbin'),
    'role-acl': entry('roleAcl'),
  });
  for (const [beside, theirs] of Object.entries(others).sort(([, a], [, b]) => a - b)) {
    const prebuilt = beside.endsWith('beforehand');
    yield { work: 'One decision', beside, ours, theirs, target: prebuilt ? 0.5 : undefined };
    if (prebuilt) yield { work: 'One decision, on a guarded model', beside, ours: typed, theirs, target: 0.5 };
  }
}

export async function* scale() {
  const variants = {
    '400 rules': entry('ours'),
    '40,000 rules': entry('ours', { size: 40_000 }),
    '400 rules, 10 levels of roles': entry('ours', { depth: 10 }),
  };
  const times = await decide({ smallest: entry('ours', { size: 40 }), ...variants });
  for (const work of Object.keys(variants))
    yield { work: `One decision, ${work}`, beside: '40 rules', ours: times[work], theirs: times.smallest, target: 1.5 };
}
