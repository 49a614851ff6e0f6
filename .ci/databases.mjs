// Creates or drops a database on each server, and fails if one cannot be reached.
import console from 'node:console';
import process from 'node:process';
import { Sequelize } from 'sequelize';

const [verb, name] = process.argv.slice(2);
const servers = {
  PostgreSQL: [`${process.env.POSTGRES_SERVER}/postgres`, verb === 'drop' ? 'WITH (FORCE)' : ''],
  MariaDB: [`${process.env.MARIADB_SERVER}/mysql`, verb === 'drop' ? '' : 'CHARACTER SET utf8mb4'],
  MySQL: [`${process.env.MYSQL_SERVER}/mysql`, verb === 'drop' ? '' : 'CHARACTER SET utf8mb4'],
};

for (const [server, [url, options]] of Object.entries(servers)) {
  const sequelize = new Sequelize(url, { logging: false });
  try {
    await sequelize.query(`${verb === 'drop' ? 'DROP DATABASE IF EXISTS' : 'CREATE DATABASE'} ${name} ${options}`);
  } catch (error) {
    console.error(`Cannot ${verb} the test database on ${server}: ${error.message}`);
    process.exitCode = 1;
  } finally {
    await sequelize.close();
  }
}
