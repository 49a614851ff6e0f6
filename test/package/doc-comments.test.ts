import { readFileSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import ts from 'typescript';
import { describe, expect, it } from 'vitest';

const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
const entryPoints = Object.values<{ require?: { types: string } }>(exports).flatMap(
  (entry) => entry.require?.types ?? [],
);
const sample = 'test/package/undocumented.ts';
const program = ts.createProgram([...entryPoints, sample], { module: ts.ModuleKind.Node16, strict: true, types: [] });
const checker = program.getTypeChecker();

const isOurs = (node: ts.Node) => !relative('.', node.getSourceFile().fileName).includes('node_modules');
const isPrivate = (node: ts.Declaration) =>
  ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier;
/** Names that start with `__` or `~` are only for the compiler. */
const isPublic = (symbol: ts.Symbol) =>
  !/^(#|__|~)/.test(symbol.name) && symbol.declarations?.some((node) => isOurs(node) && !isPrivate(node));

/** The types whose members a user meets through this one: what it takes, gives and holds. */
function reachedFrom(type: ts.Type): ts.Type[] {
  if (type.isUnionOrIntersection()) return type.types;
  const signatures = [...type.getCallSignatures(), ...type.getConstructSignatures()];
  const ours = signatures.filter(({ declaration }) => declaration && isOurs(declaration));
  return [
    ...ours.flatMap((signature) => signature.parameters.map((parameter) => checker.getTypeOfSymbol(parameter))),
    ...ours.map((signature) => signature.getReturnType()),
    ...(type.flags & ts.TypeFlags.Object ? checker.getTypeArguments(type as ts.TypeReference) : []),
  ];
}

/** The exports of a file, with their methods and options at any depth, for which an editor would show no text. */
function undocumented(file: string): string[] {
  const missing: string[] = [];
  const seen = new Set<unknown>();

  function visitType(type: ts.Type) {
    if (seen.has(type)) return;
    seen.add(type);
    reachedFrom(type).forEach(visitType);
    if (!type.isUnionOrIntersection()) type.getProperties().forEach(visitSymbol);
  }

  function visitSymbol(symbol: ts.Symbol) {
    if (!isPublic(symbol)) return;
    const declaration = symbol.declarations!.find(isOurs)!;
    if (seen.has(declaration)) return;
    seen.add(declaration);
    if (symbol.getDocumentationComment(checker).length === 0) {
      missing.push(`${symbol.name} in ${relative('.', declaration.getSourceFile().fileName)}`);
    }
    if (symbol.flags & ts.SymbolFlags.Type) visitType(checker.getDeclaredTypeOfSymbol(symbol));
    if (symbol.flags & ts.SymbolFlags.Value) visitType(checker.getTypeOfSymbol(symbol));
  }

  const source = program.getSourceFile(resolve(file))!;
  for (const symbol of checker.getExportsOfModule(checker.getSymbolAtLocation(source)!)) {
    visitSymbol(symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol);
  }

  // What `declare module 'sequelize'` adds to Sequelize's own types.
  const blocks = source.statements.filter(ts.isModuleDeclaration).map(({ body }) => body as ts.ModuleBlock);
  const interfaces = blocks.flatMap(({ statements }) => statements.filter(ts.isInterfaceDeclaration));
  for (const { name } of interfaces.flatMap(({ members }) => [...members])) {
    visitSymbol(checker.getSymbolAtLocation(name!)!);
  }
  return [...new Set(missing)];
}

describe('doc comments', () => {
  it.each(entryPoints)('stand on every public name of %s', (file) => {
    expect(undocumented(file)).toEqual([]);
  });

  it('are missed on an export, a method and an option that have none', () => {
    expect(
      undocumented(sample)
        .map((line) => line.split(' ')[0])
        .sort(),
    ).toEqual(['bare', 'bareMethod', 'bareOption']);
  });
});
