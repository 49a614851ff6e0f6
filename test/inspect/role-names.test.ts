import { DataTypes } from 'sequelize';
import { expect, it, vi } from 'vitest';
import { lint } from '../../src/index.js';
import { serve } from '../http/support/servers.js';
import { sqlite } from '../support/databases.js';
import { usePolicyOn } from '../support/policy-on.js';
import { moduleWith, useProject } from './command.js';

const NAME = 'Sales, admin';
const setUp = usePolicyOn(sqlite);
const { write, run } = useProject();

it('keeps a role whole in a decision event and in an explanation', async () => {
  const onDecision = vi.fn();
  const { sequelize, ac } = setUp({}, { onDecision });
  const Task = await sequelize.define('Task', {}).sync();
  ac.grant([NAME]).execute('read').on('Task');
  const actor = ac.can([NAME]);
  await Task.count({ actor });

  await vi.waitFor(() => expect(onDecision).toHaveBeenCalledWith(expect.objectContaining({ roles: [NAME] })));
  expect(actor.execute('read').sync().on(Task).explain()).toMatchObject({
    roles: [NAME],
    rules: [{ through: [NAME] }],
  });
});

it('takes the whole name of a role in the command, and splits any other text', async () => {
  const rules = `ac.grant(['admin', 'Sales']).execute('*').on('Post'); ac.grant(['${NAME}']).execute('read').on('Post');`;
  const file = write('roles.mjs', moduleWith(rules));
  const explain = async (role) =>
    JSON.parse(
      (await run(['explain', file, '--role', role, '--action', 'delete', '--resource', 'Post', '--json'])).stdout,
    );

  expect(await explain(NAME)).toMatchObject({ roles: [NAME], verdict: 'refused' });
  expect(await explain('Sales,admin')).toMatchObject({ roles: ['Sales', 'admin'], verdict: 'allowed' });
  expect((await run(['matrix', file, '--role', NAME])).stdout).toMatch(/Sales, admin +Post +read/);
});

it('gives lint the same findings while a request is served', async () => {
  const { sequelize, ac, may } = setUp();
  sequelize.define('Task', { status: DataTypes.STRING });
  may('read').where({ stauts: 'open' }).on('Task');
  const messages = () => lint(ac, sequelize).map(({ message }) => message);
  const { send, stop } = await serve('Fastify', { use: [], routes: { '/': messages } });
  const { body } = await send('GET /');
  await stop();
  expect(body).toEqual([expect.stringContaining('stauts')]);
});
