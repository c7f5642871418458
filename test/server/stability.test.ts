import { expect, it } from "@effect/vitest"
import { build } from "esbuild"
import { readFileSync } from "node:fs"
import { createRequire } from "node:module"
import path from "node:path"
import { root } from "../support/process.ts"

const read = (file: string) => readFileSync(path.resolve(root, file), "utf8")

const isStable = (module: string) =>
  !/@stability (unstable|experimental)/.test(read(createRequire(import.meta.url).resolve(module)).split("*/")[0])

/** The modules of Effect that a file loads, through any of ours. */
const loadedBy = async (file: string) => {
  const options = { bundle: true, packages: "external", platform: "node", format: "esm", write: false } as const
  const { metafile } = await build({ ...options, entryPoints: [path.resolve(root, file)], metafile: true })
  const imports = Object.values(metafile.outputs).flatMap((output) => output.imports.map((each) => each.path))
  return [...new Set(imports)].filter((module) => /^@?effect\//.test(module))
}

const entries = Object.entries<any>(JSON.parse(read("package.json")).exports)
  .filter(([name]) => /^\.\/[A-Z]/.test(name))
  .map(([name, target]): [string, string] => [name.slice(2), target["effect-ensemble-source"]])

it.for(entries)("docs/runtimes.md names the unstable modules under %s", async ([name, file]) => {
  const section = read("docs/runtimes.md").split("## Unstable modules of Effect")[1]
  const row = section.split("\n").find((line) => line.split("|")[1]?.includes(`\`${name}\``))
  const named = row?.split("|")[2].match(/(?<=`)[@\w/-]+(?=`)/g) ?? []
  // The page names a family such as `effect/http`, not each module in it.
  const families = (await loadedBy(file))
    .filter((module) => !isStable(module))
    .map((module) => module.split("/", 2).join("/"))
  expect(row).toBeDefined()
  expect(named).toEqual(expect.arrayContaining(families))
})
