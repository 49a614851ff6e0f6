import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const MODELS = `
import { DataTypes, Sequelize } from 'sequelize';

const sequelize = new Sequelize({ dialect: 'sqlite', logging: false, define: { underscored: true, timestamps: false } });
const Client = sequelize.define('Client', { employeeId: DataTypes.INTEGER });
const Order = sequelize.define('Order', { product: DataTypes.STRING, margin: DataTypes.INTEGER });
Order.belongsTo(Client, { as: 'client' });
async function seed() {
  await sequelize.sync();
  await Client.bulkCreate([{ employeeId: 7 }, { employeeId: 8 }]);
  await Order.bulkCreate([{ product: 'Desk', margin: 40, clientId: 1 }, { product: 'Chair', margin: 25, clientId: 2 }]);
}
`;

const IMPORT = /^import (\{.*\}) from (.*);$/gm;

/** Writes the README's samples as one program, and returns its path and what the samples' comments say it prints. */
export function writeReadmeProgram(folder: string, type: 'module' | 'commonjs') {
  const readme = readFileSync(new URL('../../README.md', import.meta.url), 'utf8');
  const code = [...readme.matchAll(/```js\n([^]*?)```/g)].map(([, sample]) => sample).join('\n');
  const write = (name: string, text: string) => writeFileSync(join(folder, name), text);
  const required = (text: string) => text.replace(IMPORT, 'const $1 = require($2);');
  if (type === 'module') {
    write('models.mjs', `${MODELS}await seed();\nexport { Order, sequelize };`);
    write('main.mjs', code.replace('./models.js', './models.mjs'));
  } else {
    write('models.cjs', `${required(MODELS)}module.exports = { Order, sequelize, seed };`);
    write(
      'main.cjs',
      `require('./models.cjs').seed().then(async () => {\n${required(code.replace('./models.js', './models.cjs'))}});`,
    );
  }
  const printed = [...code.matchAll(/console\.log\(.*; \/\/ (.*)$/gm)].map(([, line]) => `${line}\n`).join('');
  return { program: join(folder, type === 'module' ? 'main.mjs' : 'main.cjs'), printed };
}
