// Lints and type-checks every JavaScript file but those in unchecked-javascript.txt.
//
// `tsc --checkJs` would also report on the unchecked files that a checked one imports, so this
// drives the same compiler, and asks it about the checked files alone.

import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";

import eslintRules from "@eslint/js";
import { ESLint } from "eslint";
import globals from "globals";
import ts from "typescript";

const LIST_FILES = ["ls-files", "--cached", "--others", "--exclude-standard", "*.js", "*.mjs"];

/** The files of the checkout that are to be checked. */
function checkedFiles() {
  const unchecked = readFileSync(".ci/unchecked-javascript.txt", "utf8").split("\n");
  const all = execFileSync("git", LIST_FILES, { encoding: "utf8" }).split("\n");
  return all.filter((file) => existsSync(file) && !unchecked.includes(file));
}

/**
 * What ESLint finds, or an empty text.
 * @param {string[]} files
 */
async function lint(files) {
  const eslint = new ESLint({
    overrideConfigFile: true,
    overrideConfig: [
      eslintRules.configs.recommended,
      { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
      { files: ["runtime/**"], languageOptions: { globals: globals.browser } },
      { ignores: ["runtime/**"], languageOptions: { globals: globals.node } },
    ],
  });
  const formatter = await eslint.loadFormatter();
  return formatter.format(await eslint.lintFiles(files));
}

/**
 * What the TypeScript compiler finds, or an empty text.
 * @param {string[]} files
 */
function checkTypes(files) {
  const options = {
    allowJs: true,
    checkJs: true,
    noEmit: true,
    strict: true,
    // The unchecked files start their state as `undefined`, which would then be its only type.
    strictNullChecks: false,
    skipLibCheck: true,
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.ES2022,
    moduleResolution: ts.ModuleResolutionKind.Bundler,
  };
  const program = ts.createProgram(files, options);
  const found = files.flatMap((file) =>
    ts.getPreEmitDiagnostics(program, program.getSourceFile(file)),
  );
  return ts.formatDiagnostics(found, ts.createCompilerHost(options));
}

const files = checkedFiles();
const findings = (await lint(files)) + checkTypes(files);
console.log(findings || `JavaScript: no findings in ${files.length} files`);
process.exitCode = findings ? 1 : 0;
