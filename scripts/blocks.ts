// Finds the TypeScript blocks of a page, or of a source file's doc comments.
import { readFileSync } from "node:fs"

export interface Block {
  readonly line: number
  /** The block as a module of its own. */
  readonly code: string
  /** The file's name, if its first line is a comment such as `// mail.ts`. The page's other blocks can import it. */
  readonly name: string | undefined
  /** False where it is fenced as `ts no-run`. */
  readonly runs: boolean
}

export const blocksOf = (source: string): Array<Block> => {
  const raw = readFileSync(source, "utf8")
  const text = source.endsWith(".ts") ? raw.replace(/^ *\* ?/gm, "") : raw
  return Array.from(text.matchAll(/^ *```(?:ts|typescript)\b(.*)\n([^]*?)^ *```$/gm), (match) => ({
    line: text.slice(0, match.index).split("\n").length,
    code: `${match[2]}\nexport {}\n`,
    name: /^\/\/ ([\w.-]+\.ts)\n/.exec(match[2])?.[1],
    runs: !match[1].includes("no-run")
  }))
}
