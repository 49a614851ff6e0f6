/** Sequelize's types, named so that a program without Sequelize compiles too. */

/** The main entry fills this in. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- filled by declaration merging
export interface SequelizeTypes {}

type Known<Name extends string, Otherwise> = SequelizeTypes extends Record<Name, infer Type> ? Type : Otherwise;

/** An instance of a model. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in Sequelize
export type Model = Known<'model', { _attributes: any; isNewRecord: boolean }>;

export type ModelClass<M extends Model = Model> = Known<'statics', unknown> & (new () => M);

export type Attributes<M extends Model> = M['_attributes'];

/** What `CreationOptional` adds to the type of an attribute. */
export type OptionalBrand = Known<'optionalBrand', unknown>;
