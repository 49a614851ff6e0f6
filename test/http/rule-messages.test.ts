import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { actorScope, restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, sqlite } from '../support/databases.js';
import { root } from '../support/models.js';
import { ALL_VERSIONS, serve } from './support/servers.js';

const { sequelize, close } = connect(sqlite);
const Expense = sequelize.define('Expense', { status: DataTypes.STRING });
const ac = new AccessControl();
const may = (action) => ac.grant('manager').execute(action).named('Falcon');
const step = (from, to) => may('update').where({ status: from }).check({ status: to });
may('read')
  .where({ id: [1, 2] })
  .on('Expense');
step('submitted', 'approved').message('Submit it first.').on('Expense');
step('approved', 'paid').message('Approve it first.').on('Expense');
may(['create', 'delete'])
  .condition(() => false)
  .message('Confirm your address.')
  .on('Expense');
ac.grant('auditor')
  .execute('read')
  .where({ id: [1, 2] })
  .on('Expense');
ac.deny('auditor').execute(['update', 'delete']).where({ status: 'draft' }).message('It is a draft.').on('Expense');
guard(sequelize, ac);

beforeAll(async () => {
  await sequelize.sync();
  await Expense.bulkCreate(
    ['draft', 'submitted', 'draft'].map((status) => ({ status })),
    root,
  );
});
afterAll(close);

describe.each(ALL_VERSIONS)("a rule's message on %s", (framework) => {
  const actor = () => ac.can('manager');

  it('is that of the 403 of the REST API', async () => {
    const { send, stop } = await serve(framework, { use: [restApi(sequelize, { actor })] });
    const told = async (line, body?) => send(line, body).then((answer) => `${answer.status} ${answer.body.message}`);
    expect([
      await told('PATCH /api/expenses/1', { status: 'approved' }),
      await told('PATCH /api/expenses/2', { status: 'paid' }),
      await told('PATCH /api/expenses/1', { status: 'lost' }),
      await told('PATCH /api/expenses/3', { status: 'approved' }),
      await told('POST /api/expenses', {}),
      await told('DELETE /api/expenses/1'),
    ]).toEqual([
      '403 Submit it first.',
      '403 Approve it first.',
      '403 You may not update this.',
      '404 Not found.',
      '403 Confirm your address.',
      '403 Confirm your address.',
    ]);
    await stop();
  });

  it('is that of a deny that holds, for an actor without a grant to write', async () => {
    const { send, stop } = await serve(framework, { use: [restApi(sequelize, { actor: () => ac.can('auditor') })] });
    const told = async (line, body?) => send(line, body).then((answer) => `${answer.status} ${answer.body.message}`);
    expect([
      await told('PATCH /api/expenses/1', { status: 'paid' }),
      await told('PATCH /api/expenses/2', { status: 'paid' }),
      await told('PATCH /api/expenses/3', { status: 'paid' }),
      await told('DELETE /api/expenses/1'),
    ]).toEqual(['403 It is a draft.', '403 You may not update this.', '404 Not found.', '403 It is a draft.']);
    await stop();
  });

  it("is that of the 403 of the application's own route", async () => {
    const approve = (id) => async () => (await Expense.findByPk(id, root))!.update({ status: 'approved' });
    const routes = { '/own': approve(1), '/hidden': approve(3) };
    const { send, stop } = await serve(framework, { use: [actorScope(actor)], routes });
    const [own, hidden] = [await send('POST /own'), await send('POST /hidden')];
    await stop();
    expect([own.status, hidden.status]).toEqual([403, 403]);
    expect(own.text).toContain('Submit it first.');
    expect(own.text).not.toContain('Falcon');
    expect(hidden.text).not.toMatch(/Submit|Falcon/);
  });
});
