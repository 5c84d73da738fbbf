import js from "@eslint/js";
import globals from "globals";

// Paths are from the repository's root, where `run` calls ESLint.
export default [
  js.configs.recommended,
  { files: ["tests/**"], languageOptions: { globals: globals.nodeBuiltin } },
  { files: ["examples/**"], languageOptions: { globals: globals.browser } },
];
