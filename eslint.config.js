import js from "@eslint/js";
import imports from "eslint-plugin-import";

// Named one by one: among all of a browser's globals, `name`, `status` or `open` would hide a missing import.
const GLOBALS = `
  AbortSignal Blob DecompressionStream Event Plotly Response URL URLSearchParams addEventListener atob
  clearTimeout dispatchEvent document fetch getComputedStyle history localStorage location matchMedia
  scrollTo self setTimeout top window`;

export default [{
  files: ["stream/**/*.js"],
  plugins: { import: imports },
  languageOptions: {
    ecmaVersion: 2022,
    globals: Object.fromEntries(GLOBALS.trim().split(/\s+/).map((name) => [name, "readonly"])),
  },
  rules: {
    ...js.configs.recommended.rules,
    "import/named": "error",
    "import/no-cycle": "error",
    "import/no-unresolved": ["error", { ignore: ["^\\./words\\.js$"] }], // which Python writes
  },
}];
