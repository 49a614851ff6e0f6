export type Logic = '$and' | '$or' | '$not';

export type Quantifier = '$some' | '$every' | '$none' | '$anyDepth';

export type EqualityOperator = '$eq' | '$ne' | '$in' | '$notIn' | '$is';

export type OrderOperator = '$gt' | '$gte' | '$lt' | '$lte';

export type TextOperator = '$startsWith' | '$endsWith' | '$substring';

export type ListOperator = '$contains' | '$overlap';

/** The keys of an object that stands for one value. */
export type OperandKey = '$value' | '$now' | '$col' | '$outer' | '$old';

export type Comparison = EqualityOperator | OrderOperator | TextOperator | ListOperator | '$between';

export type CountOperator = EqualityOperator | OrderOperator | '$between';

export type Operator =
  Logic | Quantifier | Comparison | OperandKey | '$can' | '$count' | '$where' | '$ignoreCase' | '$withDeleted';
