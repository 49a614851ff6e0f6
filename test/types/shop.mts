// The models and the policy that the type tests write rules for. Compiled against the built package, never run.
import {
  Model,
  type CreationOptional,
  type ForeignKey,
  type InferAttributes,
  type InferCreationAttributes,
  type NonAttribute,
} from 'sequelize';
import { AccessControl } from 'sequelize-grants';
import * as decorated from 'sequelize-typescript';

export class Client extends Model<InferAttributes<Client>, InferCreationAttributes<Client>> {
  declare id: CreationOptional<number>;
  declare name: string;
  declare email: string | null;
  declare budget: number;
  declare siteId: number;
  declare orders?: NonAttribute<Order[]>;
  get initials(): NonAttribute<string> {
    return this.name.slice(0, 1);
  }
}

export class Order extends Model<InferAttributes<Order>, InferCreationAttributes<Order>> {
  declare id: CreationOptional<number>;
  declare clientId: ForeignKey<Client['id']>;
  declare product: string;
  declare status: CreationOptional<'draft' | 'paid'>;
  declare margin: number;
  declare total: string;
  declare urgent: boolean;
  declare tags: string[];
  declare settings: { visibility: 'public' | 'private'; groups: number[]; box: { size: number } } | null;
  declare extra: object;
  declare createdAt: CreationOptional<Date>;
  declare client?: NonAttribute<Client>;
}

export enum Kind {
  Shared = 'shared',
  Personal = 'personal',
}

/** As sequelize-typescript's models are usually written, less the decorators. */
export class Folder extends decorated.Model {
  declare title: string;
  declare ownerId: number;
  declare kind: Kind;
  declare archived: boolean;
  declare parent: Folder | null;
  declare files: File[];
  describe() {
    return this.title;
  }
}

export class File extends decorated.Model<File> {
  declare title: string;
  declare size: number;
  declare folder: Folder;
}

export class Stranger extends Model<InferAttributes<Stranger>> {
  declare oddity: number;
}

export interface Shop {
  roles: 'client' | 'admin';
  actions: 'refund';
  models: { Order: Order; Client: Client; Folder: Folder; File: typeof File };
  context: {
    user: Client;
    session?: { groups: number[]; teams: { id: number; label: string }[]; since: Date; plan: 'free' | 'pro' };
    // eslint-disable-next-line @typescript-eslint/no-explicit-any
    loose: any;
  };
}

export const ac = new AccessControl<Shop>();
export const may = () => ac.grant('client').execute('update');
export const actor = ac.can('client').context({ user: Client.build(), loose: 1 });

declare module 'sequelize-grants' {
  interface Register {
    policy: typeof ac;
  }
}
