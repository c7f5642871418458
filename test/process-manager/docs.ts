import { readFileSync } from "node:fs"
import path from "node:path"
import { root } from "../support/process.ts"

/** The blocks of docs/deployment.md that are fenced as `language`. */
export const deploymentBlocks = (language: string) => {
  const page = readFileSync(path.join(root, "docs/deployment.md"), "utf8")
  return Array.from(page.matchAll(new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\`$`, "gm")), (match) => match[1])
}
