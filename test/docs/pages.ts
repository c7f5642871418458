// Takes programs out of the manual's pages, so that a test runs the very text that a reader copies.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import path from "node:path"
import { onTestFinished } from "vitest"
import { root } from "../support/process.ts"

export const textOf = (page: string) => readFileSync(path.join(root, "docs", page), "utf8")

/** The blocks of a text that are fenced as `language`. */
export const fenced = (text: string, language: string) =>
  Array.from(text.matchAll(new RegExp(`^\`\`\`${language}\\b.*\n([^]*?)^\`\`\`$`, "gm")), (match) => match[1])

/** A folder that lasts as long as the test. It is inside the project, so its files find the package and Effect. */
export const makeFolder = () => {
  const parent = path.join(root, ".cache/pages")
  mkdirSync(parent, { recursive: true })
  const folder = mkdtempSync(parent + path.sep)
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** Replacements in a program: each text must occur in it. */
export type Edits = Readonly<Record<string, string>>

/** Writes a program to a file of its own, and gives its path. */
export const save = (code: string, edits: Edits = {}, name = "main.ts") => {
  for (const [from, to] of Object.entries(edits)) {
    if (!code.includes(from)) throw new Error(`The program no longer has the text ${from}`)
    code = code.replaceAll(from, () => to)
  }
  const file = path.join(makeFolder(), name)
  writeFileSync(file, code)
  return file
}

/** The file of a recipe's program. */
export const recipe = (name: string, edits?: Edits) => save(fenced(textOf(`recipes/${name}.md`), "ts")[0], edits)
