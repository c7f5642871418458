import { existsSync } from "node:fs"
import path from "node:path"

/** Where `.ci/install` puts the programs that come from conda-forge. */
const tools = path.resolve(import.meta.dirname, "../../.cache/tools/bin")

/**
 * The path of a program that some tests need, for `describe.runIf`. Where it is missing they are skipped with a line
 * that says so, but with `CI=true` they fail.
 */
export const findBinary = (name: string) => {
  const folders = [...(process.env.PATH ?? "").split(path.delimiter), "/usr/sbin", tools]
  const found = folders.map((folder) => path.join(folder, name)).find(existsSync)
  if (found !== undefined) return found
  if (process.env.CI === "true") throw new Error(`${name} is not installed, and CI may not skip its tests`)
  process.stderr.write(`Skipping the tests that need ${name}: it is not on the PATH.\n`)
  return undefined
}
