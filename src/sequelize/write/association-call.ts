import { checkFindOptions } from '../rewrite/find-options.js';
import { QueryNode } from '../rewrite/query-node.js';
import { References } from '../rewrite/references.js';
import type { ModelClass } from '../internals/index.js';
import { schemaOf, type ModelRelation, type ModelSchema } from '../models/model-schema.js';
import type { Entry } from '../guard/entry.js';
import { CheckedRead } from '../read/read-call.js';
import { GroupCall, type WriteEntry } from './group-call.js';

/** An association method that changes links. The `where` of each query that Sequelize makes for it holds only keys. */
export class AssociationCall extends GroupCall {
  readonly type = 'association';
  /** In a dry run, the check that the real call would begin with. */
  checkSource: (() => Promise<void>) | undefined;

  constructor(
    entry: WriteEntry,
    readonly relation: ModelRelation,
  ) {
    super(entry);
  }

  /** Whether the links are rows, or columns of rows, of this model. */
  writes(schema: ModelSchema): boolean {
    return schema === (this.relation.link?.target ?? this.relation.target);
  }

  /** Sequelize reads the present joining rows, to work out which to add and to remove. */
  async checkInnerRead(model: ModelClass, { options, installation }: Entry): Promise<CheckedRead | undefined> {
    const { link, association } = this.relation;
    const schema = schemaOf(model);
    if (schema !== link?.target || !options.raw) return undefined;
    return this.settle(() => {
      const references = new References(QueryNode.root(this.group.view(schema), model), installation.settings);
      const checked = { ...options, where: undefined };
      checkFindOptions(checked, references);
      Object.assign(options, checked, { where: options.where });
      const keys = [association.foreignKey, association.otherKey!].map((name) => schema.column(name)!);
      return new CheckedRead(references, { keys, keepsKeys: true });
    });
  }
}
