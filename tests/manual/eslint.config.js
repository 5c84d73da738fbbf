import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { ignores: ["page.js"], languageOptions: { globals: globals.nodeBuiltin } },
  // The name under which a block from the manual is linted.
  { files: ["page.js"], languageOptions: { globals: globals.browser } },
];
