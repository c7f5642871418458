/**
 * Bundles the script of Health's live page into a string in `src`. Run `node page/build.ts` after a change here.
 *
 * A string comes unchanged through whatever loads the package. A file would not follow it into a bundle, and the text of
 * a function would pick up the helpers and counters of bundlers and coverage tools.
 */
import { buildSync } from "esbuild"
import { writeFileSync } from "node:fs"

export const bundleScript = (): string =>
  buildSync({
    entryPoints: [`${import.meta.dirname}/main.ts`],
    bundle: true,
    format: "iife",
    target: "es2022",
    minify: true,
    write: false
  }).outputFiles[0].text

if (import.meta.main) {
  writeFileSync(
    new URL("../src/internal/health/page/script.generated.ts", import.meta.url),
    `/**
 * The live page's script, bundled from the folder \`page\` by \`node page/build.ts\`. Edit it there.
 */
// oxfmt-ignore
export const script: string = ${JSON.stringify(bundleScript())}
`
  )
}
