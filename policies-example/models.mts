import {
  DataTypes,
  Model,
  Sequelize,
  type CreationOptional,
  type ForeignKey,
  type InferAttributes,
  type InferCreationAttributes,
  type NonAttribute,
} from 'sequelize';

export const sequelize = new Sequelize({
  dialect: 'sqlite',
  storage: ':memory:',
  logging: false,
  define: { underscored: true, timestamps: false },
});

export class Client extends Model<InferAttributes<Client>, InferCreationAttributes<Client>> {
  declare id: CreationOptional<number>;
  declare name: string;
  declare email: string;
  /** The employee who looks after this client. */
  declare employeeId: number;
  declare orders?: NonAttribute<Order[]>;
}

export class Order extends Model<InferAttributes<Order>, InferCreationAttributes<Order>> {
  declare id: CreationOptional<number>;
  declare clientId: ForeignKey<Client['id']>;
  declare product: string;
  declare status: CreationOptional<'draft' | 'paid'>;
  declare margin: CreationOptional<number>;
  declare client?: NonAttribute<Client>;
}

const id = { type: DataTypes.INTEGER, primaryKey: true, autoIncrement: true };

Client.init(
  {
    id: { ...id },
    name: { type: DataTypes.STRING, allowNull: false },
    email: { type: DataTypes.STRING, allowNull: false },
    employeeId: { type: DataTypes.INTEGER, allowNull: false },
  },
  { sequelize, indexes: [{ fields: ['employee_id'] }] },
);

Order.init(
  {
    id: { ...id },
    product: { type: DataTypes.STRING, allowNull: false },
    status: { type: DataTypes.ENUM('draft', 'paid'), allowNull: false, defaultValue: 'draft' },
    margin: { type: DataTypes.INTEGER, allowNull: false, defaultValue: 0 },
  },
  { sequelize, indexes: [{ fields: ['client_id'] }] },
);

Client.hasMany(Order, { as: 'orders', foreignKey: { name: 'clientId', allowNull: false } });
Order.belongsTo(Client, { as: 'client', foreignKey: 'clientId' });
